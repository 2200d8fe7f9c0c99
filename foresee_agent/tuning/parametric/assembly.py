"""Assembling a Loop: the weights and the constraint rows of a problem, model and policy."""

from typing import Any

import numpy as np

from foresee_agent.backends.shapes import expect, name_of, shapes, trace
from foresee_agent.errors import ConfigError
from foresee_agent.policies.base import Context, Parameters, Policy
from foresee_agent.prediction.moments import square_root
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.rows import EQUALITY_SHARE
from foresee_agent.targets.regulator import Regulator
from foresee_agent.tuning import chance
from foresee_agent.tuning.parametric.forecast import Loop, Rows, plans_inputs

_SATURATION = 0.05  # the cost of asking beyond an input's bound, against that of an input error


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
    shape = shapes(trace(policy.margins, "policy", *args, owner=policy))
    if not isinstance(shape, tuple) or len(shape) != 1:
        raise ConfigError(
            f"'{name_of(policy)}.margins' returns shape {shape}; expected a vector", "policy"
        )
    return shape[0]


def rows_of(regulator: Regulator, margins: int, inputs: bool, distances: bool) -> Rows:
    """The problem's constraints, then the policy's `margins`, then the `inputs` if they are rows.

    A linear row's unit is a distance of 1 if `distances`, and else one of the states' own sizes.
    """
    problem, horizon = regulator.problem, regulator.horizon
    blocks = [
        (
            c.lower,
            c.upper,
            c.units(1.0 if distances or c.on != "state" else regulator.size),
            c.on == "state",
        )
        for c in problem.constraints
    ]
    blocks.append((np.zeros(margins), np.full(margins, np.inf), np.ones(margins), False))
    if inputs:
        low, high = problem.input_bounds  # a pinned input has no slack to keep
        sides = np.where(high > low, low, -np.inf), np.where(high > low, high, np.inf)
        blocks.append((*sides, regulator.span, False))
    lower, upper, units = (np.concatenate([block[i] for block in blocks]) for i in range(3))
    widening = np.maximum(EQUALITY_SHARE * units - (upper - lower) / 2, 0.0)
    lower, upper = lower - widening, upper + widening
    on_state = np.concatenate([np.full(len(block[0]), block[3]) for block in blocks])
    applies = np.ones((horizon + 1, len(lower)))
    applies[0, on_state], applies[-1, ~on_state] = 0.0, 0.0
    at_end = np.flatnonzero([c.at_end for c in problem.constraints for _ in c.lower])
    applies[:, at_end] = np.arange(horizon + 1)[:, None] == horizon - 1 + on_state[at_end]
    return Rows(lower, upper, units, applies, margins, problem.m if inputs else 0)


def close_loop(
    model: Model,
    policy: Policy,
    regulator: Regulator,
    *,
    rule: Rule,
    form: chance.Form,
    risk: float,
    terminal_cost: bool,
    smoothness: float,
    exact: bool,
    backoff: float | None = 0.0,
    even: float = 1.0,
) -> Loop:
    """The regulator's problem has the bounds to aim within as its input bounds."""
    problem, horizon = regulator.problem, regulator.horizon
    margins = check_policy(policy, problem)
    rows = rows_of(regulator, margins, plans_inputs(policy), distances=backoff is not None)
    final = regulator.targets.weight[-1] if terminal_cost else np.zeros_like(problem.Q)
    # Input changes are weighed against what an input error costs the LQR, which has no units.
    error_root = square_root(regulator.curvature(regulator.nominal)[1])
    return Loop(
        problem=problem,
        model=model,
        policy=policy,
        rule=rule,
        rows=rows,
        beta=chance.row_betas(problem, form, risk, even, rows.policy_rows + rows.input_rows),
        start=np.zeros(()),
        references=problem.reference,
        trims=regulator.targets.trim,
        state_root=square_root(problem.Q),
        centres=regulator.targets.centre,
        final_root=square_root(final),
        input_root=square_root(problem.R),
        change_root=np.sqrt(smoothness) * error_root,
        saturation_root=_SATURATION * error_root,
        horizon=horizon,
        conic=form == "conic",
        exact=exact,
    )
