"""The estimator that a problem and its settings get."""

import dataclasses
from typing import NamedTuple

import numpy as np

from foresee_agent.backends.compiled import call
from foresee_agent.errors import ConfigError
from foresee_agent.estimation import offsets, rivals
from foresee_agent.estimation.bank import Bank
from foresee_agent.estimation.deviations import Deviations
from foresee_agent.estimation.estimator import Estimator
from foresee_agent.estimation.online import OnlineLearning
from foresee_agent.estimation.smoothing import defining_states, sensor_jacobian
from foresee_agent.estimation.start import Uses
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.estimation.vector import Vector
from foresee_agent.models.learned import hidden_states
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem, uncertain_constants, uncertain_cov
from foresee_agent.problem.scales import large_changes, largest, step_responses
from foresee_agent.targets.steady import SteadyStateSolver

_REACH_STEPS = 10
_CONSTANT_DRIFT = 0.1  # a large one in a step, as a share of the constant's declared variance
_NUDGE = 0.01  # of a state's reach, since a range or a bearing has no derivative at its own origin
# An angle that no sensor reads, with this standard deviation, may be half a turn off. Until the filter has
# had these steps to find it, its error looks like an offset.
_UNKNOWN_ANGLE, _FINDING_STEPS = 1.2, 40.0


class Options(NamedTuple):
    filters: bool  # whether the state is estimated, and not read
    adapts: bool = False  # to offsets, gains, delay, sensor noise and outliers
    online: OnlineLearning | None = None  # which needs the offsets, the gains and the delay too
    widens: bool = False  # as in Uses
    # Of each state's largest change in a step. The plan allows for such an error, so it is no deviation.
    model_error: np.ndarray | None = None


def filters(problem: Problem, choice: str) -> bool:
    if choice == "none" and problem.measurement is not None:
        raise ConfigError("expected auto, since a measurement is not the state", "estimator")
    hidden = problem.measurement is not None or problem.uncertain
    return choice == "auto" and bool(hidden or problem.observation_cov.any())


def _noise(model: Model, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return model(x, u, 0.0).cov  # type: ignore[arg-type, return-value]


def _settled(F: np.ndarray, n: int) -> np.ndarray:
    """(n, n + m), from the Jacobian of a model's whole state, with its hidden states at rest."""
    hidden = np.arange(n, len(F))
    given = np.delete(F, hidden, axis=1)
    at_rest = np.linalg.pinv(np.eye(len(hidden)) - F[n:, hidden]) @ given[n:]
    return given[:n] + F[:n, hidden] @ at_rest


def _hypotheses(options: Options, exact: bool) -> rivals.Rivals:
    deviates, chosen = options.adapts or options.online is not None, [rivals.LEADER]
    if deviates or options.filters or options.widens:
        chosen += [rivals.LESS_NOISE, rivals.PROCESS_NOISE]
    if deviates:
        chosen += [rivals.NEW_PARAMETERS, rivals.OFFSET_DRIFT]
    if options.adapts and options.filters and not exact:
        chosen += [rivals.JUMP, rivals.LOAD, rivals.SENSOR_NOISE]
    return rivals.Rivals(chosen)


def estimator_for(
    problem: Problem,
    model: Model,
    rule: Rule,
    options: Options,
    solver: SteadyStateSolver,
    z: np.ndarray,
    F: np.ndarray,
) -> Estimator:
    """z is a usual state and input of the `solver`'s problem, which may be lifted, and F the Jacobian."""
    n, m, whole = problem.n, problem.m, problem.measurement is None
    modelled, u = n + hidden_states(model), z[-m:]
    size = modelled + len(uncertain := uncertain_constants(problem))
    F = np.nan_to_num(np.c_[F[:modelled, :modelled], F[:modelled, -m:]], posinf=0.0, neginf=0.0)
    F = _settled(F, n)
    movable = problem.input_bounds[1] > problem.input_bounds[0]
    span = large_changes(problem, F, 1)[0] * movable
    direct = np.abs(F[:, n:]) @ span
    moves = direct + np.abs(F[:, :n] - np.eye(n)) @ direct
    reach = np.fmin(largest(step_responses(F, _REACH_STEPS)), 1e15) @ span

    # Hidden states that are driven by raw observations have the sensor's noise in their own.
    V = problem.observation_cov * (options.filters or modelled == n)
    exact = whole and not V.any()
    mean, cov = np.r_[problem.first_state, z[n:modelled]], np.zeros((size, size))
    cov[:n, :n] = np.eye(n) if problem.initial_cov is None else problem.initial_cov
    cov[n:modelled, n:modelled] = np.eye(modelled - n) * (not exact)  # as they had in the log
    noiseless = False
    if problem.uncertain:
        mean = np.r_[mean, np.asarray(problem.constants)[list(uncertain)]]
        cov[modelled:, modelled:] = uncertain_cov(problem)
        noiseless = not call(_noise, model, z[:modelled], u).any()
    moves = np.where(moves > 0, moves, reach / _REACH_STEPS)
    moves = np.where(moves > 0, moves, np.sqrt(np.diag(cov)[:n]) / _REACH_STEPS + 1e-12)

    sensors, defining = np.eye(n, n + m), np.zeros(n, bool)
    if not whole:
        near = np.r_[z[:n] + _NUDGE * moves, u]
        sensors = np.nan_to_num(call(sensor_jacobian, problem, near), posinf=0.0, neginf=0.0)
        defining = defining_states(F[:, :n], sensors[:, :n])
    hypotheses, deviations, large = _hypotheses(options, exact), None, moves**2
    if rivals.OFFSET_DRIFT in hypotheses:
        linear = offsets.Linear(F, sensors, span, moves)
        constants = offsets.Constants.of(solver, z, n, np.sqrt(np.diag(cov)[modelled:]))
        directions = linear.directions(at_inputs=(plain := modelled == n))
        covered = np.r_[linear.covered(directions, constants.offsets), constants.gains]
        limits = offsets.input_limits(solver, z, span)
        # A log under feedback shows little of a memory's steady gain, which this would invert.
        cancelling = plain * linear.cancelling(problem.Q, problem.R)
        flags = 1.0 * movable, 1.0 * covered, np.array(1.0 * plain)
        deviations = Deviations(directions, u, limits, cancelling, *flags)
        large = np.r_[
            large, _CONSTANT_DRIFT * np.diag(cov)[modelled:], np.ones(directions.shape[1])
        ]

    vector = Vector(Gaussian(mean, cov), deviations, uncertain)
    informed = problem.initial_cov is not None and options.filters
    lost = any(cov[i, i] > _UNKNOWN_ANGLE**2 and not sensors[:, i].any() for i in problem.angles)
    numbers = V, large, 1.0 - defining, np.array(1.0 * noiseless), np.array(_FINDING_STEPS * lost)
    bank = Bank(rule, vector, *numbers, options.model_error, hypotheses, informed, exact)
    reach = np.where(reach > 0, reach, np.inf)
    uses = Uses(options.filters, options.widens, brakes=options.model_error is not None)
    return Estimator(bank, options.online, reach, uses)


def without_adaptation(estimator: Estimator) -> Estimator:
    """One that estimates the state and the constants alone."""
    bank, n = estimator.bank, len(estimator.reach)
    hypotheses = _hypotheses(Options(estimator.uses.filters), bank.exact)
    vector, uses = (
        dataclasses.replace(bank.vector, deviations=None),
        estimator.uses._replace(widens=False),
    )
    bank = dataclasses.replace(bank, vector=vector, large=bank.large[:n], rivals=hypotheses)
    return Estimator(bank, None, estimator.reach, uses)
