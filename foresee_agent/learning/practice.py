"""Exploring with the controller itself: rounds of its own task, with a refit after each."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.estimation.observer import Observer
from foresee_agent.learning.exploration import EDGE, arena, checked_state
from foresee_agent.learning.learner import Learner
from foresee_agent.learning.transitions import Transitions
from foresee_agent.learning.violations import violating
from foresee_agent.problem.gym_env import GymEnv
from foresee_agent.problem.states import unbiased
from foresee_agent.targets.regulator import Regulator

_ROUNDS = (0.15, 0.35, 0.65, 1.0)  # the share of the transitions that is in hand after each
# The first round's noise is the most that these allow. Later rounds double or halve it.
_FIRST_SPREAD = 0.1  # that it may give a state, as a share of a large change of it
_FIRST_NOISE = 0.04  # of an input's range, since an actuator that the prior lacks may saturate
_MOST_NOISE = 0.2  # of an input's range, in any round


class Training(NamedTuple):
    """What happened while the agent explored."""

    transitions: Transitions  # those that it learned from
    steps: int
    violations: int  # steps that broke a constraint
    terminations: int  # episodes that the env ended before their time


def _input_noise(regulator: Regulator, level: float) -> np.ndarray:
    """A root of the covariance of the input noise, at `level` times the first round's.

    It is strongest along the inputs that upset the system least.
    """
    at, problem = regulator.at, regulator.problem
    noise_root = np.linalg.cholesky(np.linalg.inv(regulator.curvature(regulator.nominal)[1]))
    noise_root *= (problem.input_bounds[1] > problem.input_bounds[0])[:, None]
    closed, cov = at.A - at.B @ regulator.gain(regulator.nominal), np.zeros_like(at.A)
    for _ in range(max(regulator.horizon, 10)):
        cov = closed @ cov @ closed.T + at.B @ noise_root @ noise_root.T @ at.B.T
    size = np.minimum(regulator.size, arena(problem)[2] / 2)
    on_state = np.max(np.sqrt(np.abs(np.diag(cov))) / size) / (level * _FIRST_SPREAD)
    on_input = np.max(np.linalg.norm(noise_root, axis=1) / regulator.span)
    return noise_root / max(on_state, on_input / min(level * _FIRST_NOISE, _MOST_NOISE), 1e-300)


def explore(
    env: Any, learner: Learner, horizon: int, controller_for: Callable[[Learner], Any]
) -> Training:
    """`controller_for(learner)` gives the controller on that model: a function of the observed state and the
    action applied before it, which is None as an episode begins.

    The model is told of the noise that is added to the actions, so the chance constraints allow
    for it. That noise halves after a round with a violation or an early end. Otherwise it doubles,
    unless the plant seems to have a memory, whose linear model is best learned from small signals.
    """
    problem, samples, level = learner.problem, learner.samples, 1.0
    env = GymEnv(env, problem, learner.read)
    # A stream of its own, so that training never replays an evaluation episode's noise.
    rng = np.random.default_rng([learner.seed, 1])
    lower, upper, width = arena(problem)
    log: list[tuple[Any, ...]] = []
    states: list[tuple[Any, ...]] = []  # the same rows, with estimates for any measurements
    # Measurements and late actions mean nothing without the rows before them, so then all are kept.
    hidden = problem.measurement is not None or problem.delay > 0
    clear: list[bool] = []  # of the arena's edge, where there may be contact
    violations = terminations = 0

    def gathered() -> Transitions:
        chosen = np.sort(np.argsort(np.logical_not(clear), kind="stable")[:wanted])
        return Transitions(
            *(np.array(column)[chosen] for column in zip(*log, strict=True)), gaps=hidden
        )

    data, calm, fit = None, True, None
    for wanted in sorted({int(np.ceil(share * samples)) for share in _ROUNDS}):
        explorer = learner.for_round(data)
        if data is not None:
            level *= 0.5 if not calm else 1.0 if explorer.may_remember else 2.0
        regulator = Regulator(problem, explorer.model, horizon)
        noise_root, before, begun = (
            _input_noise(regulator, level),
            violations + terminations,
            len(log),
        )
        if data is None or explorer.fit is not fit:  # on the same model, the episode goes on
            controller, x, step = (
                controller_for(explorer.disturbed(regulator.at.B @ noise_root)),
                None,
                0,
            )
            observed_by = Regulator(problem, problem.dynamics, horizon) if hidden else regulator
            observer, fit = Observer(observed_by), explorer.fit
        while len(log) == begun or (sum(clear) < wanted and len(log) < 3 * wanted + 20):
            if x is None:
                observed, step, applied = env.reset(int(rng.integers(2**31)))[0], 0, None
                x = observer(unbiased(problem, observed), None)[0]
            u = controller(observed, applied) + noise_root @ rng.standard_normal(problem.m)
            applied = np.ravel(env.sendable(np.clip(u, *problem.input_bounds))).astype(float)
            y = unbiased(problem, observed)
            observed, _, terminated, truncated, info = env.step(applied)
            following = checked_state(observer(unbiased(problem, observed), applied)[0], applied)
            log.append((y, applied, unbiased(problem, observed), step * problem.dt))
            states.append((x, applied, following, step * problem.dt))
            inside = [
                (s >= lower + EDGE * width) & (s <= upper - EDGE * width) for s in (x, following)
            ]
            clear.append(hidden or bool(np.all(inside)))
            terminations += terminated and not info.get("goal_reached", False)
            x, step = (None if terminated or truncated else following), step + 1
        latest = Transitions(*zip(*states[begun:], strict=True))
        violations += int(violating(problem, latest).sum())
        calm = violations + terminations == before
        data = gathered()
    if sum(clear) < samples:
        warnings.warn(
            f"only {sum(clear)} of {samples} training transitions are clear of the state bounds",
            stacklevel=3,
        )
    return Training(gathered(), len(log), violations, terminations)
