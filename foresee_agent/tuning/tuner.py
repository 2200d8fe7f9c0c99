"""What every tuner is given, and what it must do."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from foresee_agent.backends.packed import zeros
from foresee_agent.models.disturbed import Adaptation, Disturbance
from foresee_agent.problem.lifting import Lift, Model, nominal_stages
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import Stage
from foresee_agent.targets.schedule import Goal, Window

# Steps are counted in blocks of this many and a rest, since float32 cannot add 1 to 2²⁴.
BLOCK = 2**16

System = TypeVar("System")
Warm = TypeVar("Warm")
Found = TypeVar("Found")
Iterate = TypeVar("Iterate")


class Present(NamedTuple):
    """One control step, in the terms of the lifted problem."""

    state: Float[Array, " n"]
    last_action: Float[Array, " m"]
    step: Float[Array, ""]  # at which the next action takes effect
    begun: Float[Array, ""]  # 0 in an episode's first step, else 1
    stages: Stage  # (horizon + 1,)
    targets: Window | None = None
    request: Float[Array, " m"] | None = None  # the action that a safety filter is to certify
    beta: Float[Array, " 2*r"] | None = None  # for each bound, under a risk for the episode
    # As in the estimator's Start.
    disturbance: Disturbance | None = None
    cov: Float[Array, "modelled modelled"] | None = None
    excess: Float[Array, " user_n"] | None = None
    adaptation: Adaptation | None = None
    goal: Goal | None = None  # that the targets are still to be solved for
    # These are for a tuner that follows its plans.
    tick: Any = None  # the step, modulo BLOCK
    predicted: Any = None  # whether the state is predicted, since the observation has not come
    planning: Any = None  # above 0 it must plan, and below 0 it must not

    @staticmethod
    def blank(problem: Problem, horizon: int) -> "Present":
        state, action, step, begun = zeros(problem.n, problem.m, (), ())
        return Present(state, action, step, begun, nominal_stages(problem, horizon + 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Result(Generic[Warm, Found]):
    warm_start: Warm
    action: Float[Array, " m"]
    findings: Found
    # The margins (steps, 2r) and the standard deviations (steps, r) that an episode's risk is charged by.
    exposure: tuple[Array, Array] | None = None


@dataclasses.dataclass(frozen=True)
class Search(Generic[Iterate, Warm, Found]):
    """A flat loop whose every turn makes at most one forecast. So the forecast and the search
    direction are each compiled once, and a caller with a deadline can `finish` after any turn."""

    first: Iterate
    turn: Callable[[Iterate], Iterate]
    going: Callable[[Iterate], Array]
    finish: Callable[[Iterate], Result[Warm, Found]]
    owed: Callable[[Iterate], Any] = lambda _: (
        False
    )  # whether the next turn must be made all the same

    def run(self) -> Result[Warm, Found]:
        return self.finish(jax.lax.while_loop(self.going, self.turn, self.first))


class Tuner(eqx.Module, Generic[System, Warm, Found]):
    system: System  # all that stays the same through an episode
    follows: ClassVar[bool] = False  # whether it has `follow`

    @abc.abstractmethod
    def blank(self) -> tuple[Warm, Found]:
        """The warm start before an episode, which is all zero, and an example of the findings."""

    @abc.abstractmethod
    def search(
        self, lift: Lift, model: Model, now: Present, warm: Warm
    ) -> Search[Any, Warm, Found]:
        """For a plan on `model`, which is not lifted yet."""

    def age(self, now: Present, warm: Warm) -> Array:
        """The steps since the last plan's first."""
        return jnp.ones(())

    def follow(
        self, lift: Lift, model: Model, now: Present, warm: Warm
    ) -> tuple[Array, Result[Warm, Found]]:
        """Whether the last plan serves for this step, and if so what comes of it."""
        raise NotImplementedError

    @abc.abstractmethod
    def continuing(self, old: Warm) -> Warm:
        """From the warm start under another problem or fit. Scales and multipliers do not carry over."""
