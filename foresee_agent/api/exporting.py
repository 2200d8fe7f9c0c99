"""A controller as C: the step with C's arguments, and episodes to check it on."""

import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends import export
from foresee_agent.backends.compiled import Compiled
from foresee_agent.backends.packed import pack, size_of
from foresee_agent.config.storage import PathLike
from foresee_agent.core.controller import Controller, State
from foresee_agent.core.episode import Episode
from foresee_agent.core.observations import APPLIED
from foresee_agent.core.setups.base import WARNINGS, Setup
from foresee_agent.errors import ConfigError
from foresee_agent.problem.states import read_state
from foresee_agent.targets.schedule import TargetSchedule
from foresee_agent.targets.table import unweighted
from foresee_agent.tuning.planned.tuner import Planned
from foresee_agent.tuning.result import Status

NO_CLOCK = "It has no clock, and so no deadline."
_STEPS = 40  # of an episode on the model
_LOAD = 0.5  # in its second half, as a share of the push at its start
_MOVING_STEPS = 8  # of a second episode, in which the goal and the constants move
_MOVE = 0.01  # in each of them, as a share of the goal's distance and of each constant
# Numbers in the targets' table. In float32 that is a quarter of an STM32F405's flash.
_MOST_TARGETS = 2**16
_MEANINGS = {
    Status.FEASIBLE: "every predicted margin holds",
    Status.INFEASIBLE: "some do not; the plan is the least violating found",
    Status.SOLVER_FAILED: "a subproblem had no answer; the best plan is kept",
    Status.MODEL_FAILED: "the forecast is not finite, as for a NaN state; the last plan goes on",
}


def write(
    setup: Setup,
    folder: PathLike,
    precision: str,
    name: str,
    states: Any,
    asked: Callable[[int], np.ndarray] | None = None,
) -> None:
    """`asked` gives the action that a safety filter is to certify at each step."""
    setup.program  # noqa: B018 (before the copy, so that both have it)
    setup, problem = copy.copy(setup), setup.models.problem
    # C has no clock, and recorded states do not answer to these actions.
    setup.deadline, setup.warned = np.inf, WARNINGS
    episode = Episode.of(setup)
    nominal = setup.previews[0].table[0]
    H = setup.horizon + problem.delay
    rows: list[dict[str, Any]] = []
    away: Any = 0.0

    def act(x: np.ndarray, share: float = 0.0, applied: Any = None) -> np.ndarray:
        nonlocal episode
        goal = problem.reference[0] + share * away
        given = {"constants": np.tile(nominal * (1 + share), (H + 1, 1))} if problem.k else {}
        given |= {"reference": goal} if share and asked is None else {}
        request = {} if asked is None else {"request": asked(episode.step)}
        if not rows and precision == "float32" and _is_long(setup.controller.targets):
            setup.shorten(setup.origin(np.asarray(x)))
        before, ahead = pack(episode.state), {}
        if setup.controller.follows and not share:
            ahead["prepared"] = episode.prepared().advanced(x, given)[1]
        episode, action = episode.advanced(x, given | {APPLIED: applied}, request.get("request"))
        status = int(episode.last.state.findings.status(np))  # type: ignore[union-attr]
        taken = {"before": before, "observation": x, "action": action, "status": status}
        rows.append(given | request | ahead | taken)
        return action

    _episode(setup, act, states)
    assert episode.origin is not None
    count, controller = len(rows), setup.placed(episode.origin)[0]
    away = ~unweighted(problem) * (episode.origin[: problem.n] - problem.reference[0])
    episode = Episode.of(setup)
    for k in range(min(_MOVING_STEPS, count) if problem.k or asked is None else 0):
        # These observations answer to the first episode's actions.
        act(rows[k]["observation"], _MOVE * (k + 1), rows[k - 1]["action"] if k else None)

    def column(key: str) -> np.ndarray:
        return np.array([row[key] for row in rows if key in row])

    meanings = {
        "request": ("asked", "the action to certify"),
        "observation": (
            "state",
            "the readings, with NaN for any that is missing"
            if problem.measurement
            else "the observed state",
        ),
        "constants": (
            "constants",
            f"a row of {problem.k} for this step and for each of the next {H}"
            + "; NaN for one that is to be estimated" * bool(np.isnan(nominal).any()),
        ),
    }
    given = {
        key: export.Argument(*meanings[key], column(key)) for key in meanings if key in rows[0]
    }
    blank, inputs = setup.blank

    def in_c(c: Controller, state: State, mode: Array, *arguments: Array) -> tuple[Any, ...]:
        named = dict(zip([*given, "reference"], arguments, strict=False))
        if "reference" in named:
            flag, table = jnp.split(named["reference"], [1])
            named |= {"has_reference": flag[0], "reference": table.reshape(inputs.reference.shape)}
        named |= {"predicted": mode[1], "planning": mode[2]}
        state, action = _limited(c, mode[0]).step(state, inputs._replace(**named))
        return state.results()[0], action, state.findings.status(jnp)

    span, used = np.subtract(*problem.input_bounds[::-1]), np.abs(column("action")).max(0)
    # A bound that is never neared, such as 1e9, says nothing of an input's size.
    ranges = np.minimum(span, np.where(used > 0, 10 * used, np.inf))
    following = None
    if isinstance(tuner := controller.tuner, Planned):
        lasts = bool(tuner.system.intervals[1] > 1)
        following = export.Following(setup.plan_start, lasts, column("prepared"))
    exported = export.Controller(
        in_c,
        controller,
        blank,
        size_of(blank[: State._fields.index("action")]),
        list(given.values()),
        export.Reference(len(inputs.reference), column("reference")) if asked is None else None,
        count,
        [row["before"] for row in rows],
        column("action"),
        column("status").tolist(),
        np.where(np.isfinite(ranges) & (ranges > 0), ranges, 1.0),
        {status.name: _MEANINGS[status] for status in Status},
        problem.dt,
        controller.estimator.online is not None,
        [NO_CLOCK] if getattr(setup.settings, "deadline", None) else [],
        following,
    )
    export.write(folder, exported, precision, name)


def _is_long(targets: TargetSchedule) -> bool:
    return targets.scales is not None and size_of(targets.table) > _MOST_TARGETS


def _limited(c: Controller, most: Array) -> Controller:
    def limits(c: Any) -> tuple[Any, Any]:
        return c.tuner.system.first_iterations, c.tuner.system.iterations

    return eqx.tree_at(limits, c, replace_fn=lambda limit: jnp.minimum(limit, most))


def _mean(tree: Any, x: Array, u: Array, t: Array) -> tuple[Array, Array]:
    model, problem = tree
    return model(x, u, t).mean, problem.measured(x, t, u)


def _episode(setup: Setup, act: Callable[[np.ndarray], np.ndarray], states: Any) -> None:
    """`act` on each of the `states`, or else in closed loop on the model from the reference."""
    problem = setup.models.problem
    if states is not None:
        try:
            seen = [read_state(x, problem.p, gaps=bool(problem.measurement)) for x in states]
        except (TypeError, ValueError) as error:
            raise ConfigError(f"expected a row for each step ({error})", "states") from None
        if not seen:
            raise ConfigError("expected at least one", "states")
        for x in seen:
            act(x)
        return
    advance = Compiled(_mean, (setup.models.model, problem), (problem.n,), (problem.m,), ())
    x, (lower, upper), queue = problem.first_state, problem.input_bounds, []
    u = setup.controller.targets.table.trim[0].clip(lower, upper)
    for k in range(_STEPS):
        queue.append(act(advance(x, u, np.array(k * problem.dt))[1]))
        u = queue[max(k - problem.delay, 0)]
        # A push and then a load, so that the controller and its estimator have something to do.
        push = np.where(upper - lower < 1e3 * (1 + np.abs(u)), upper - lower, np.abs(u)) / 5
        push = push * (np.cos(k + np.arange(problem.m)) if k < 2 else _LOAD * (k >= _STEPS // 2))
        u = np.clip(u + push, lower, upper)
        x = advance(x, u, np.array(k * problem.dt))[0]
        if not np.isfinite(x).all():
            break
