"""Exploring with the controller itself: rounds of its own task, with a refit after each."""

from typing import Any, NamedTuple

import numpy as np

from foresee_agent.config.settings import AgentSettings
from foresee_agent.core.episode import Episode
from foresee_agent.core.observations import APPLIED
from foresee_agent.core.setups.base import WARNINGS
from foresee_agent.core.setups.choice import agent_setup
from foresee_agent.estimation.observer import Observer
from foresee_agent.learning.exploration import MOST_NOISE, Experiment, Sample, gentle_noise
from foresee_agent.learning.learner import Learner
from foresee_agent.learning.transitions import Transitions
from foresee_agent.learning.violations import violating
from foresee_agent.policies.base import Policy
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.scales import state_widths
from foresee_agent.targets.regulator import Regulator

_ROUNDS = (0.15, 0.35, 0.65, 1.0)  # the share of the transitions that is in hand after each
# The first round's noise is the most that these allow. Later rounds double or halve it.
_FIRST_SPREAD = 0.1  # that it may give a state, as a share of a large change of it
_FIRST_NOISE = 0.04  # of an input's range, since an actuator that the prior lacks may saturate


class Training(NamedTuple):
    """What happened while the agent explored."""

    transitions: Transitions  # those that it learned from
    steps: int
    violations: int  # steps that broke a constraint
    terminations: int  # episodes that the env ended before their time


def _input_noise(regulator: Regulator, level: float) -> np.ndarray:
    """A root of the covariance of the input noise, at `level` times the first round's."""
    at, problem, noise_root = regulator.at, regulator.problem, gentle_noise(regulator)
    noise_root *= (problem.input_bounds[1] > problem.input_bounds[0])[:, None]
    closed, cov = at.A - at.B @ regulator.gain(regulator.nominal), np.zeros_like(at.A)
    for _ in range(max(regulator.horizon, 10)):
        cov = closed @ cov @ closed.T + at.B @ noise_root @ noise_root.T @ at.B.T
    size = np.minimum(regulator.size, state_widths(problem) / 2)
    on_state = np.max(np.sqrt(np.abs(np.diag(cov))) / size) / (level * _FIRST_SPREAD)
    on_input = np.max(np.linalg.norm(noise_root, axis=1) / regulator.span)
    return noise_root / max(on_state, on_input / min(level * _FIRST_NOISE, MOST_NOISE), 1e-300)


def explore(
    env: Any, learner: Learner, settings: AgentSettings, rule: Rule, policy: Policy | None
) -> Training:
    """With an agent of these `settings`, `rule` and `policy`.

    The model is told of the noise that is added to the actions, so the chance constraints allow
    for it. That noise halves after a round with a violation or an early end. Otherwise it doubles,
    unless the plant seems to have a memory, whose linear model is best learned from small signals.
    """
    problem, samples, horizon = learner.problem, learner.samples, settings.steps
    experiment = Experiment(env, problem, learner.read, learner.seed)
    steps, level, violations = experiment.steps, 1.0, 0
    data, calm, fit, episode = None, True, None, None

    def act(now: Sample) -> np.ndarray:
        nonlocal episode
        if episode is None or now.applied is None:
            episode = Episode.of(setup)
        episode, u = episode.advanced(now.observed, {APPLIED: now.applied})
        return u + noise_root @ experiment.rng.standard_normal(problem.m)

    for wanted in sorted({int(np.ceil(share * samples)) for share in _ROUNDS}):
        explorer = learner.for_round(data)
        if data is not None:
            level *= 0.5 if not calm else 1.0 if explorer.may_remember else 2.0
        regulator = Regulator(problem, explorer.model, horizon)
        noise_root = _input_noise(regulator, level)
        if data is None or explorer.fit is not fit:  # on the same model, the episode goes on
            models = explorer.disturbed(regulator.at.B @ noise_root).models
            setup, experiment.now = agent_setup(models, settings, rule, policy), None
            setup.warned = WARNINGS  # a model that is still being learned is known to be wrong
            hidden = experiment.needs_history
            observed_by = Regulator(problem, problem.dynamics, horizon) if hidden else regulator
            observer, fit = Observer(observed_by), explorer.fit
        before, begun = violations + experiment.terminations, len(steps)
        while len(steps) == begun or (experiment.clear < wanted and len(steps) < 3 * wanted + 20):
            experiment.advance(act, observer)
        latest = [(a.state, b.applied, b.state, a.step * problem.dt) for a, b in steps[begun:]]
        violations += int(violating(problem, Transitions(*zip(*latest, strict=True))).sum())
        calm, data = violations + experiment.terminations == before, experiment.transitions(wanted)
    experiment.warn_if_short(samples)
    assert data is not None
    return Training(data, len(steps), violations, experiment.terminations)
