"""The names under which a checkpoint holds an episode's state. They never change."""

import contextlib
import operator
import types
from typing import Any

import equinox as eqx
import numpy as np

from foresee_agent.config import storage
from foresee_agent.core.controller import State
from foresee_agent.learning.learner import stored_gp
from foresee_agent.learning.online import difference, online_learning

# Each stored key, and the field that holds it today.
LEARNED = {
    "last.state": "last.state",
    "last.known": "last.known",
    "mismatch.raised": "mismatch.raised",
    "mismatch.share": "mismatch.share",
    "mismatch.change": "mismatch.change",
    "update.trend": "update.trend",
    "update.offset": "update.offset",
    "update.weights": "update.weights",
    "update.widening": "update.widening",
    "update.noise": "update.noise",
    "update.drift": "update.drift",
    "update.explained": "update.explained",
    "update.begun": "update.begun",
    "smoothed.inputs": "update.smoothed.inputs",
    "smoothed.error": "update.smoothed.error",
    "smoothed.sums": "update.smoothed.sums",
    "smoothed.weight": "update.smoothed.weight",
    "smoothed.features": "update.smoothed.features",
    "smoothed.innovation": "update.smoothed.innovation",
    "smoothed.square": "update.smoothed.square",
}
FILTERS = {
    "filters.mean": "filters.mean",
    "filters.cov": "filters.cov",
    "filters.scores": "filters.scores",
    "filters.missing": "filters.missing",
    "filters.begun": "filters.begun",
}
EPISODE = (
    LEARNED
    | FILTERS
    | {
        "last_constants": "last.constants",
        "queue": "queue",
        "last_action": "action",
        "risk.spent": "account.spent",
        "risk.steps": "account.steps",
        "risk_plan.activity": "account.activity",
        "risk_plan.charges": "account.charges",
        "risk_ahead.idle": "account.idle",
        "targets.keys": "targets.keys",
        "targets.points": "targets.points",
        "targets.valid": "targets.valid",
    }
)
PARAMETRIC = {
    "z": "z",
    "derivatives.kept": "kept",
    "derivatives.hessian": "derivatives.hessian",
    "derivatives.noise": "derivatives.noise",
    "derivatives.jacobian": "derivatives.jacobian",
    "derivatives.cone": "derivatives.cone",
    "derivatives.residual": "derivatives.residual",
}
PLANNED = {
    "plan.schedule.inputs": "schedule.inputs",
    "plan.schedule.gains": "schedule.gains",
    "plan.schedule.centres": "schedule.centres",
    "plan.final": "final",
    "plan.duals.rows": "duals.rows",
    "plan.duals.inputs": "duals.inputs",
    "plan.probe": "widths",
    "plan.move": "move",
    "plan.spread": "spread",
    "plan.peak": "peak_cost",
    "plan.cost": "last_cost",
    "plan.damping": "damping",
    "plan.wait": "restart_wait",
    "plan.patience": "restart_interval",
    "plan.begun": "begun",
}
FILTER = {
    "backup.plan.inputs": "plan.schedule.inputs",
    "backup.plan.gains": "plan.schedule.gains",
    "backup.plan.centres": "plan.schedule.centres",
    "backup.plan.feedback": "plan.feedback",
    "backup.plan.final": "plan.final",
    "backup.plan.phase": "plan.phase",
    "backup.plan.age": "age",
    "backup.last.multipliers": "multipliers",
    "backup.damping": "damping",
    "backup.last.corrected": "corrected",
    "backup.calibration.excess": "calibration.excess",
    "backup.calibration.mean": "calibration.mean",
    "backup.calibration.variance": "calibration.variance",
    "backup.calibration.step": "calibration.step",
    "plan.clearance": "clearance",
}

# What still has a meaning under another problem or another fit. Scales and multipliers do not.
_PLAN = "schedule.inputs", "schedule.gains", "schedule.centres", "final", "probe", "begun"
LASTING = {
    "last_action",
    "queue",
    "risk.spent",
    "risk.steps",
    "last_constants",
    "z",
    *(f"plan.{key}" for key in _PLAN),
    *(key for key in FILTER if key.startswith("backup.plan.")),
}


def keys(of_memory: dict[str, str]) -> dict[str, str]:
    return EPISODE | {key: f"memory.{field}" for key, field in of_memory.items()}


def named(tree: Any, table: dict[str, str]) -> dict[str, Any]:
    """The arrays of `table` that `tree` has."""
    found = {}
    for key, field in table.items():
        with contextlib.suppress(AttributeError):  # of a part that is None
            found[key] = operator.attrgetter(field)(tree)
    return found


def episode(state: State, of_memory: dict[str, str]) -> dict[str, np.ndarray]:
    found = {key: np.array(a, float) for key, a in named(state, keys(of_memory)).items()}
    return {key: a for key, a in found.items() if np.isfinite(a).all()}


def resumed(blank: State, of_memory: dict[str, str], arrays: dict[str, Any], step: int) -> State:
    """The state that `arrays` describe, as far as they fit it.

    Keys that differ only after their last dot are taken together or not at all. Nothing of the
    tuner's memory is taken without its first key.
    """
    table, own = keys(of_memory), named(blank, keys(of_memory))
    unfit = {key for key, a in own.items() if key not in arrays or arrays[key].shape != a.shape}
    groups = {key.rpartition(".")[0] for key in unfit} - {"", "plan", "backup"}
    taken = [key for key in own if key not in unfit and key.rpartition(".")[0] not in groups]
    if of_memory and next(iter(of_memory)) not in taken:
        taken = [key for key in taken if key not in of_memory]
    values = [arrays[key].astype(own[key].dtype) for key in taken]
    state = eqx.tree_at(
        lambda s: [operator.attrgetter(table[key])(s) for key in taken], blank, values
    )
    return state._replace(
        count=np.array([0.0, step]), begun=np.array(1.0 * ("last_action" in taken))
    )


def upgraded(arrays: dict[str, Any], path: storage.PathLike) -> dict[str, Any]:
    """Those of an agent's checkpoint before version 3, or of a filter's before version 2."""
    fit, later, found = stored_gp(arrays, "gp.", path), stored_gp(arrays, "online.", path), {}
    if fit is None:
        return arrays
    (n, d), size = fit.posterior.slope_variances.shape, online_learning(fit).variances.shape[1]
    if "pending" in arrays:
        pending = arrays["pending"].ravel()
        found = {
            "last.state": pending[:n],
            "last_constants": pending[d:-1],
            "last.known": np.ones(()),
        }
    if later is not None:
        shapes = {"drift": (3, n)} | (
            {"coefficients": (n, size, size)} if "coefficients" in arrays else {}
        )
        given = storage.checked(arrays, shapes, path)
        update = difference(fit, later, given["drift"], given.get("coefficients"))
        found |= named(types.SimpleNamespace(update=update), EPISODE)
    return arrays | found
