"""What flies an Agent's policy: the tuner's compiled code, and its state through an episode."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from foresee_agent.config.storage import PathLike
from foresee_agent.learning.learner import Learner
from foresee_agent.problem.worst import HasWorst
from foresee_agent.tuning.result import Status


class _Report(NamedTuple):
    status: Status
    iterations: int
    parameters: np.ndarray  # named by Agent.parameter_names
    margins: np.ndarray  # (horizon + 1, constrained values); safe at >= 0, inf where none applies
    mean: np.ndarray  # (horizon + 1, n)
    cov: np.ndarray  # (horizon + 1, n, n)
    cost: float
    policy_margin: float  # the least of the policy's own, for this action; inf if it has none


class Report(_Report, HasWorst):
    """What the agent expected when it last acted."""


class Moment(NamedTuple):
    """When an action is asked for."""

    state: np.ndarray
    step: int
    last_action: np.ndarray | None  # None at an episode's first step
    constants: np.ndarray  # (horizon + 1, k)
    deadline: float  # on the clock of time.perf_counter


class Crew(Protocol):
    """Building one checks its settings, and compiles little. It serves one problem and one fit."""

    learner: Learner

    def take_over(self, other: Any) -> None:
        """Go on with the episode of `other`, as far as its state has a meaning here."""

    def prepare(self) -> None:
        """Compile whatever is not yet."""

    def restart(self) -> None:
        """Forget the episode."""

    def follow_model(self) -> None:
        """The learner's model has new numbers."""

    def report(self) -> Report | None: ...

    def arrays(self) -> dict[str, np.ndarray]:
        """The episode's state, for a checkpoint."""

    def restore(self, arrays: dict[str, np.ndarray], path: PathLike) -> None: ...


class Pilot(Crew, Protocol):
    """One that chooses the actions itself."""

    @property
    def parameter_names(self) -> tuple[str, ...]: ...

    def act(self, now: Moment) -> np.ndarray: ...
