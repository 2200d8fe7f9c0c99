"""Assembling a Loop: the weights and the constraint rows of a problem, model and policy."""

from typing import Any

import numpy as np

from foresee_agent.backends.shapes import expect, name_of, shapes, trace
from foresee_agent.errors import ConfigError
from foresee_agent.learning.regulator import Model, Regulator
from foresee_agent.policies.base import Context, Parameters, Policy
from foresee_agent.prediction.ecut import initial
from foresee_agent.prediction.moments import Points
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.problem import Problem, allowed_reference, input_span
from foresee_agent.problem.rows import aimed
from foresee_agent.tuning import chance
from foresee_agent.tuning.forecast import Loop, Rows, plans_inputs


def square_root(weight: np.ndarray) -> np.ndarray:
    """W with Wᵀ W = weight."""
    values, vectors = np.linalg.eigh(weight)
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T


def check_policy(policy: Policy, problem: Problem) -> int:
    """Refuse a policy that cannot be tuned, and count its margins."""
    if not isinstance(getattr(policy, "parameters", None), Parameters):
        raise ConfigError(
            f"'{name_of(policy)}' needs an attribute parameters = Parameters(...)", "policy"
        )
    x: Any = problem.reference[0]
    args = policy.parameters.initial, x, Context(x, 0.0, 0)  # type: ignore[arg-type]
    expect(trace(policy, "policy", *args), [(problem.m,)], "policy", policy)
    if not hasattr(policy, "margins"):
        return 0
    found = shapes(trace(policy.margins, "policy", *args, owner=policy))
    if not isinstance(found, tuple) or len(found) != 1:
        raise ConfigError(
            f"'{name_of(policy)}.margins' returns shape {found}; expected a vector", "policy"
        )
    return found[0]


def check_rule(rule: Rule, n: int) -> None:
    """Refuse a sigma-point rule that does not turn moments into weighted points."""
    found = trace(
        lambda mean, cov: rule(initial(mean, cov, rule)),
        "sigma_points",
        np.zeros(n),
        np.eye(n),
        owner=rule,
    )
    if not (isinstance(found, Points) and shapes(found.x) == (*shapes(found.weights), n)):
        message = f"'{name_of(rule)}' returns shape {shapes(found)}; "
        message += f"expected Points of shapes (k, {n}) and (k,)"
        raise ConfigError(message, "sigma_points")


def rows_of(problem: Problem, horizon: int, margins: int, inputs: bool) -> Rows:
    """The problem's constraints, then the policy's `margins`, then the `inputs` if they are rows."""
    blocks = [(c.lower, c.upper, c.units(), c.on == "state") for c in problem.constraints]
    blocks.append((np.zeros(margins), np.full(margins, np.inf), np.ones(margins), False))
    if inputs:
        blocks.append((*problem.input_bounds, input_span(problem), False))
    lower, upper, units = (np.concatenate([block[i] for block in blocks]) for i in range(3))
    on_state = np.concatenate([np.full(len(block[0]), block[3]) for block in blocks])
    applies = np.ones((horizon + 1, len(lower)))
    applies[0, on_state], applies[-1, ~on_state] = 0.0, 0.0
    return Rows(lower, upper, units, applies, margins, problem.m if inputs else 0)


def close_loop(
    problem: Problem,
    model: Model,
    policy: Policy,
    regulator: Regulator,
    *,
    horizon: int,
    rule: Rule,
    form: chance.Form,
    risk: float,
    terminal_cost: bool,
    smoothness: float,
    exact: bool,
    backoff: float = 0.0,
) -> Loop:
    """The loop's problem has the bounds to aim within as its input bounds."""
    problem = aimed(problem, chance.beta(form, risk), backoff)
    rows = rows_of(problem, horizon, check_policy(policy, problem), plans_inputs(policy))
    final = regulator.terminal_weight() if terminal_cost else np.zeros_like(problem.Q)
    # Input changes are priced against what an input error costs the LQR, which has no units.
    upset = square_root(regulator.curvature(regulator.nominal)[1])
    return Loop(
        problem=problem,
        model=model,
        policy=policy,
        rule=rule,
        rows=rows,
        beta=np.array(chance.beta(form, risk)),
        trim=regulator.at.input,
        state_root=square_root(problem.Q),
        final_reference=allowed_reference(problem),
        final_root=square_root(final),
        input_root=square_root(problem.R),
        change_root=np.sqrt(smoothness) * upset,
        saturation_root=0.05 * upset,
        horizon=horizon,
        conic=form == "conic",
        exact=exact,
    )
