"""RealAIGym's simulation boards, beside the best published scores. These are our runs, and no entries."""

import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from foresee_agent import Agent
from foresee_agent.internal import Integer, Natural, Positive, Section
from foresee_bench import progress
from foresee_bench.outside import pendulums
from foresee_bench.studies.common import Table, table

NEEDS = ["double_pendulum.analysis"]  # PyPI's double-pendulum is another package
# From dfki-ric-underactuated-lab/real_ai_gym_leaderboard at commit 81ea5bc.
_BEST = {
    ("acrobot", "performance"): ("History SAC", 0.655),
    ("acrobot", "robustness"): ("History SAC", 0.751),
    ("acrobot", "uptime"): ("AR-EAPO", 0.658),
    ("pendubot", "performance"): ("History SAC", 0.682),
    ("pendubot", "robustness"): ("AR-EAPO", 0.913),
    ("pendubot", "uptime"): ("VIMPPI", 0.799),
}
_PUBLISHED_SEED = 777  # of the ICRA 2025 board
_NUDGES = 0.99, 0.999, 1.001, 1.01  # of R, which show whether the one swing-up was luck


class Controller(Section):
    Q: Annotated[list[Positive], Field(min_length=5, max_length=5)]
    R: Positive
    settings: dict[str, Any] = Field(default_factory=dict)

    def adapter(self, robot: str, noisy: bool, nudge: float = 1.0) -> pendulums.Adapter:
        problem = pendulums.problem(robot, self.Q, nudge * self.R, noisy)
        return pendulums.Adapter(robot, Agent(problem, **self.settings))


class Robot(Section):
    swing_up: Controller  # for the performance and the robustness board alike
    uptime: Controller


class Settings(Section):
    robots: Annotated[dict[Literal["acrobot", "pendubot"], Robot], Field(min_length=1)]
    levels: Annotated[Integer, Field(ge=1, le=100)] = 21
    pushes: Annotated[Integer, Field(ge=1, le=1000)] = 50
    minutes: Annotated[Integer, Field(ge=1, le=1000)] = 10
    seed: Annotated[Natural, Field(lt=2**31)] = 0

    def parts(self) -> dict[str, "Settings"]:
        """A job for each robot."""
        pairs = self.robots.items()
        return {name: self.model_copy(update={"robots": {name: robot}}) for name, robot in pairs}


def _row(robot: str, board: str, name: str, score: float, others: Any = ()) -> dict[str, Any]:
    holder, best = _BEST[robot, board]
    spread = {"least": min(others), "most": max(others)} if len(others) else {}
    row = {"board": name, "ours": score, "least": None, "most": None} | spread
    return row | {"best published": best, "by": holder, "result": "won" if score > best else "lost"}


def _tables(name: str, robot: Robot, s: Settings) -> list[Table]:
    from foresee_bench.outside import boards

    progress.doing("the performance board")
    controller = robot.swing_up.adapter(name, True)
    parts = boards.performance(name, controller)
    nudged = [boards.performance(name, robot.swing_up.adapter(name, True, by)) for by in _NUDGES]
    progress.doing("the robustness board")
    shares = boards.robustness(name, controller, s.seed, s.levels, s.pushes)
    progress.doing("the board of ICRA 2025")
    controller = robot.uptime.adapter(name, False)
    uptimes = [boards.uptime(controller, s.seed + i) for i in range(s.minutes)]
    scores = [run[boards.SCORE] for run in (parts, *nudged)]
    rows = [
        _row(name, "performance", "performance, version 2", scores[0], scores),
        _row(name, "robustness", "robustness, version 2", float(np.mean(list(shares.values())))),
        _row(name, "uptime", "ICRA 2025, its seed", boards.uptime(controller, _PUBLISHED_SEED)),
        _row(
            name, "uptime", f"ICRA 2025, {s.minutes} other seeds", float(np.mean(uptimes)), uptimes
        ),
    ]
    note = (
        "Our own runs in RealAIGym's simulator, and no entries. The range of the performance is for "
        "changes of R by up to 1%."
    )
    if (s.levels, s.pushes) != (21, 50):
        note += " The robustness is of other tests than the rules have."
    return [
        table(f"RealAIGym: {name}", rows, note),
        table(f"RealAIGym: {name}, the swing-up", [parts]),
        table(f"RealAIGym: {name}, the share of tests that end upright", [shares]),
    ]


def conduct(settings: Settings, folder: Path) -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the plant is meant to differ from the model
        return [
            t for name, robot in settings.robots.items() for t in _tables(name, robot, settings)
        ]
