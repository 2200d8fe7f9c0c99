"""A description of all that the packages offer to Python code and on the command line."""

import dataclasses
import inspect
import pkgutil
import typing

import foresee_agent
import foresee_bench
import foresee_envs
from foresee_agent.config.settings import MPSC_KEYS, SOLVER_KEYS
from foresee_bench import cli, suites


def _arguments(function):
    """Those that can be given by position, in order; all by name; and those that must be given."""
    found = inspect.signature(function).parameters.values()
    own = [p for p in found if p.name != "self" and not p.name.startswith("_")]
    named = [p for p in own if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {
        "positions": [p.name for p in named if p.kind != p.KEYWORD_ONLY],
        "names": [p.name for p in named],
        "required": [p.name for p in named if p.default is p.empty],
    }


def surface():
    found = {}
    for package in (foresee_agent, foresee_envs, foresee_bench):
        for name in package.__all__:
            value, key = getattr(package, name), f"{package.__name__}.{name}"
            plain = inspect.isclass(value) and issubclass(value, Exception | str)
            found[key] = {} if plain else _arguments(value)
            if inspect.isclass(value) and not plain:
                ours = [c for c in value.__mro__ if c.__module__.startswith("foresee")]
                members = {m for c in ours for m in vars(c) if not m.startswith("_")}
                if dataclasses.is_dataclass(value):
                    members |= {f.name for f in dataclasses.fields(value) if f.name[0] != "_"}
                for member in members:
                    method = getattr(value, member, None)
                    is_method = inspect.isfunction(method)
                    found[f"{key}.{member}"] = _arguments(method) if is_method else {}
    (commands,) = cli._parser()._subparsers._group_actions
    for name, parser in commands.choices.items():
        found[f"foresee {name}"] = {
            "names": [flag for action in parser._actions for flag in action.option_strings],
            "required": [action.dest for action in parser._actions if action.required],
        }
    return found


# Where each group of config keys is declared today.
_SECTIONS = {
    "run": "foresee_bench.config:RunSettings",
    "algo_config": "foresee_agent.config.settings:FullSettings",
    "algo_config of an MPC": "foresee_bench.algorithms:_MpcConfig",
    "policy_config": "foresee_agent.tuning.planned.system:Design",
    "sf_config": "foresee_agent.config.settings:FullFilterSettings",
    "suite": "foresee_bench.suites:SuiteFile",
    "planar_quadrotor": "foresee_envs.quadrotor_settings:QuadrotorSettings",
    "low_quadrotor": "foresee_envs.low_quadrotor:LowSettings",
    "shaky_quadrotor": "foresee_envs.noisy_quadrotors:ShakySettings",
    "turbulent_quadrotor": "foresee_envs.noisy_quadrotors:TurbulentSettings",
    "unicycle": "foresee_envs.unicycle:UnicycleSettings",
    "leader_follower": "foresee_envs.leader_follower:LeaderSettings",
    "benchmark_2d": "foresee_envs.benchmark_2d:BenchmarkSettings",
    **{
        f"studies.{study}": f"foresee_bench.studies.{study}:Settings"
        for study in ("prediction", "trajectory", "speed", "growth", "learning")
    },
}


def _keys(kind, path=""):
    """Each key under a type, and each of its choices."""
    if typing.get_origin(kind) is typing.Literal:
        return {f"{path}={choice}" for choice in typing.get_args(kind)}
    if inspect.isclass(kind) and hasattr(kind, "model_fields"):
        fields = {f"{path}.{key}".lstrip("."): f.annotation for key, f in kind.model_fields.items()}
        return set(fields).union(*(_keys(inner, key) for key, inner in fields.items()))
    return set().union(*(_keys(inner, path) for inner in typing.get_args(kind)))


def config_keys():
    keys = {name: _keys(pkgutil.resolve_name(place)) for name, place in _SECTIONS.items()}
    keys["suites"] = {path.stem for path in suites.BUILT_IN.glob("*.yaml")}
    keys["ignored"] = SOLVER_KEYS | MPSC_KEYS
    return {name: sorted(group) for name, group in keys.items()}
