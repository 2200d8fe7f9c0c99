"""Collecting training transitions from a Gymnasium env."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.config import limits
from foresee_agent.errors import ConfigError
from foresee_agent.estimation.observer import Observer
from foresee_agent.learning.transitions import Transitions
from foresee_agent.problem.gym_env import GymEnv
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.scales import EDGE, state_widths
from foresee_agent.problem.states import Observe, unbiased
from foresee_agent.targets.regulator import Regulator

MOST_NOISE = 0.2  # of an input's range
_STEPS_PER_TARGET = 10


class Sample(NamedTuple):
    """One step of an episode."""

    observed: np.ndarray  # as the env gave it
    state: np.ndarray  # or its estimate
    ahead: np.ndarray  # the state when the next action will take effect
    applied: np.ndarray | None  # the action that led here; None as an episode begins
    step: int


class Experiment:
    """Runs an env under any policy, and records what happens."""

    def __init__(self, env: Any, problem: Problem, observe: Observe | None, seed: int) -> None:
        self._env, self._problem = GymEnv(env, problem, observe), problem
        # A stream of its own, so that training never replays an evaluation episode's noise.
        self.rng = np.random.default_rng([seed, 1])
        self.steps: list[tuple[Sample, Sample]] = []
        # Measurements and late actions mean nothing without the steps before them.
        self.needs_history = problem.measurement is not None or problem.delay > 0
        self._at_edge: list[int] = []  # steps near the state bounds, where there may be contact
        self.terminations = 0
        self.now: Sample | None = None  # None to begin an episode

    @property
    def clear(self) -> int:
        """How many steps are not set aside for being at the edge."""
        return len(self.steps) - len(self._at_edge)

    def advance(self, policy: Callable[[Sample], np.ndarray], observer: Observer) -> None:
        problem, env, now = self._problem, self._env, self.now
        if now is None:
            observed = env.reset(int(self.rng.integers(2**31)))[0]
            now = Sample(observed, *observer(unbiased(problem, observed), None), None, 0)
        u = np.ravel(env.sendable(np.clip(policy(now), *problem.input_bounds))).astype(float)
        observed, _, terminated, truncated, info = env.step(u)
        after = Sample(observed, *observer(unbiased(problem, observed), u), u, now.step + 1)
        if not np.isfinite(x := after.state if problem.measurement else observed).all():
            raise RuntimeError(f"exploration observed {x.tolist()} after the action {u.tolist()}")
        inside = all((_inside(problem, s.state, EDGE) == s.state).all() for s in (now, after))
        if not (inside or self.needs_history):
            self._at_edge.append(len(self.steps))
        self.steps.append((now, after))
        self.terminations += terminated and not info.get("goal_reached", False)
        self.now = None if terminated or truncated else after

    def transitions(self, count: int) -> Transitions:
        """Of the observations. Steps at the edge are used only if there are too few others."""
        problem, at_edge = self._problem, np.isin(np.arange(len(self.steps)), self._at_edge)
        order = np.argsort(at_edge, kind="stable")
        rows = [
            (
                unbiased(problem, a.observed),
                b.applied,
                unbiased(problem, b.observed),
                a.step * problem.dt,
            )
            for a, b in (self.steps[i] for i in np.sort(order[:count]))
        ]
        return Transitions(*map(np.array, zip(*rows, strict=True)), gaps=bool(problem.measurement))

    def warn_if_short(self, samples: int, cause: str = "") -> None:
        if (clear := self.clear) < samples:
            message = (
                f"only {clear} of {samples} training transitions are clear of the state bounds"
            )
            warnings.warn(message + cause, stacklevel=3)


def gentle_noise(regulator: Regulator) -> np.ndarray:
    """A root of an input noise's covariance. It is strongest along the inputs that upset the system
    least."""
    return np.linalg.cholesky(np.linalg.inv(regulator.curvature(regulator.nominal)[1]))


def _inside(problem: Problem, x: np.ndarray, share: float) -> np.ndarray:
    (lower, upper), edge = problem.state_bounds, share * state_widths(problem)
    return np.clip(x, lower + edge, upper - edge)


def collect(
    env: Any, problem: Problem, samples: int = 150, seed: int = 0, *, observe: Observe | None = None
) -> Transitions:
    """Run the prior's gentle LQR, with noise, toward random targets, and record what happens.

    `env` is one Gymnasium env that takes physical actions. The state is `observe(obs)`, or else
    the first entries of an observation. Exploration ignores the problem's constraints, so it
    belongs in a simulator. Steps at the edge of the state bounds, where there may be contact, are used
    only if there are too few others.
    """
    if not 1 <= samples <= limits.TRAINING_POINTS:
        raise ConfigError(f"expected 1 to {limits.TRAINING_POINTS}, got {samples}", "samples")
    experiment = Experiment(env, problem, observe, seed)
    unconstrained, middle = problem.replace(constraints=()), problem.reference.mean(axis=0)
    regulator = Regulator(unconstrained, problem.dynamics, _STEPS_PER_TARGET, middle)
    gain, at, rng = regulator.gain(regulator.nominal), regulator.at, experiment.rng
    noise_root, resting, target = gentle_noise(regulator), regulator.resting_directions(), at.state
    noise_root *= MOST_NOISE / np.max(np.linalg.norm(noise_root, axis=1) / regulator.span)

    def policy(now: Sample) -> np.ndarray:
        nonlocal target
        if now.step % _STEPS_PER_TARGET == 0:
            offset = rng.uniform(-0.25, 0.25, problem.n) * np.minimum(state_widths(problem), 4.0)
            offset = _inside(problem, at.state + offset, 0.2) - at.state
            target = at.state + resting @ (resting.T @ offset)
        return at.input - gain @ (now.ahead - target) + noise_root @ rng.standard_normal(problem.m)

    observer = Observer(regulator)
    while experiment.clear < samples and len(experiment.steps) < 5 * samples + 100:
        experiment.advance(policy, observer)
    cause = ", since the episodes are too short or the prior's LQR cannot hold this system"
    experiment.warn_if_short(samples, cause)
    return experiment.transitions(samples)
