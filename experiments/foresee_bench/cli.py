"""The `foresee` command. It imports nothing heavy until it has parsed its arguments."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from foresee_bench import notices
from foresee_bench.environment import prepare_environment


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"foresee: {message} (see '{self.prog} --help')\n")


def _add_run_flags(run: argparse.ArgumentParser) -> None:
    run.add_argument("--algo", help="foresee, foresee_paper, fixed, cautious_mpc, nominal_mpc, "
                     "linearized_mpc, an id of the host's, or module:Class")  # fmt: skip
    run.add_argument("--safety_filter", help="foresee_filter, or an id of the host's")
    run.add_argument("--seed", type=int)
    run.add_argument("--episodes", type=int)
    _add_task_flags(run)


def _add_task_flags(run: argparse.ArgumentParser) -> None:
    run.add_argument("--task", help="planar_quadrotor, figure_eight, unicycle, leader_follower, "
                     "benchmark_2d, an id of the host's, or module:factory")  # fmt: skip
    run.add_argument("--overrides", nargs="+", action="extend", default=[], metavar="FILE",
                     help="YAML files, later ones winning")  # fmt: skip
    run.add_argument("--kv_overrides", nargs="+", action="extend", default=[], metavar="K=V",
                     help="single keys, such as algo_config.risk=0.01")  # fmt: skip
    run.add_argument("--output_dir", required=True)


def _add_log_flags(learn: argparse.ArgumentParser) -> None:
    learn.add_argument("logs", nargs="+", metavar="CSV")
    for flag in ("--observations", "--actions"):
        learn.add_argument(flag, nargs="+", required=True, metavar="COLUMN")
    learn.add_argument("--constants", nargs="+", default=[], metavar="COLUMN",
                       help="measured constants, with - for one that was not logged")  # fmt: skip
    learn.add_argument(
        "--time", help="a column, or the seconds between rows; default: the task's dt"
    )
    learn.add_argument("--fit", nargs="+", type=int, default=[], metavar="INDEX",
                       help="the constants to fit, counted from 0")  # fmt: skip
    _add_task_flags(learn)


def _add_job_flags(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, default=1, help="local processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")


def _add_tune_flags(tune: argparse.ArgumentParser) -> None:
    tune.add_argument("--algo", dest="algos", nargs="+", action="extend", metavar="ALGO",
                      help="one or several, as for run; each gets the same tries")  # fmt: skip
    tune.add_argument(
        "--metric", choices=("cost", "rmse", "final_error", "roughness"), default="cost"
    )
    tune.add_argument("--tries", type=int, default=100, help="runs of each algorithm")
    tune.add_argument("--seed", type=int, help="of the search, which runs on seeds of its own")
    tune.add_argument("--episodes", type=int, help="in each try")
    _add_task_flags(tune)
    _add_job_flags(tune)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="foresee", description="Run and compare controllers for uncertain systems."
    )
    commands = parser.add_subparsers(dest="command", required=True)

    _add_run_flags(commands.add_parser("run", help="run one algorithm on one task"))

    export = commands.add_parser("export", help="write the controller that `run` would run, as C99")
    _add_run_flags(export)
    export.add_argument("--precision", choices=("float64", "float32"), default="float64")
    export.add_argument("--name", default="foresee", help="the prefix of every C name and file")

    _add_log_flags(commands.add_parser("learn", help="fit a task's model to CSV files"))

    bench = commands.add_parser("bench", help="run a suite and write its leaderboard")
    bench.add_argument("suite", nargs="?", default="paper", help="a YAML file, or paper (the default), "
                       "quadrotor, prediction, unicycle, leader_follower, leaderboard, stock, risk, ecut, "
                       "noise, ablation, learning, classics, batch, outside, figure_eight, real_ai_gym, "
                       "solvers, filter, speed, growth or memory")  # fmt: skip
    bench.add_argument("--output_dir", help="default: results/SUITE")
    _add_job_flags(bench)

    _add_tune_flags(commands.add_parser("tune", help="search an algorithm's weights for a metric"))

    report = commands.add_parser("report", help="rebuild or merge reports from stored runs")
    report.add_argument("dirs", nargs="+", metavar="DIR")
    report.add_argument("--output_dir", help="default: the first DIR")

    host = commands.add_parser("host", help="run a safe-control-gym script with our ids registered")
    host.add_argument("script")
    host.add_argument("args", nargs=argparse.REMAINDER)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Status 2 for a bad command, config or stored file, 1 for a failed run."""
    args = _parser().parse_args(argv)
    prepare_environment()
    if args.command != "host":
        notices.install()
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for module:Class and module:factory

    from foresee_agent import ConfigError, FormatError
    from foresee_bench import commands

    again = "; the same command resumes" if args.command in ("bench", "tune") else ""
    try:
        return getattr(commands, args.command)(args)
    except (ConfigError, FormatError) as error:
        print(f"foresee: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        if args.command == "host":  # the script's own
            raise
        place = error.filename or args.output_dir or "."
        print(f"foresee: {place}: {error.strerror or error}{again}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"foresee: interrupted{again}", file=sys.stderr)
        return 130
