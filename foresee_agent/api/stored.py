"""The names under which a checkpoint holds an episode's state. They never change."""

import contextlib
import operator
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from foresee_agent.backends.packed import pack
from foresee_agent.config import storage
from foresee_agent.core.episode import Episode
from foresee_agent.core.setups.base import Setup
from foresee_agent.learning.learner import stored_gp
from foresee_agent.learning.online import difference, online_learning
from foresee_agent.tuning.filtering.tuner import Filtering
from foresee_agent.tuning.parametric.sqp import Parametric
from foresee_agent.tuning.planned.tuner import Planned


def _group(stored: str, field: str, names: str) -> dict[str, str]:
    return {f"{stored}.{name}": f"{field}.{name}" for name in names.split()}


# Each stored key, and the field of a State that holds it today.
_EPISODE = {
    **_group("last", "belief.last", "state known"),
    **_group("mismatch", "belief.mismatch", "raised share change"),
    **_group(
        "update", "belief.update", "trend offset weights widening noise drift explained begun"
    ),
    **_group(
        "smoothed", "belief.update.smoothed", "inputs error sums weight features innovation square"
    ),
    **_group("filters", "belief.filters", "mean cov scores missing begun"),
    **_group("backup.calibration", "belief.calibration", "excess mean variance step"),
    **_group("risk", "account", "spent steps"),
    **_group("risk_plan", "account", "activity charges"),
    **_group("risk_ahead", "account", "idle"),
    **_group("targets", "targets", "keys points valid"),
    "last_constants": "belief.last.constants",
    "queue": "queue",
    "last_action": "action",
}
_WARM_STARTS: dict[type, dict[str, str]] = {
    Parametric: {
        "z": "warm_start.z",
        "derivatives.kept": "warm_start.kept",
        **_group("derivatives", "warm_start.derivatives", "hessian noise jacobian cone residual"),
    },
    Planned: {
        **_group("plan.schedule", "warm_start.schedule", "inputs gains centres"),
        **_group("plan.duals", "warm_start.duals", "rows inputs"),
        **_group("plan", "warm_start", "final move spread damping begun"),
        "plan.probe": "warm_start.widths",
        "plan.peak": "warm_start.peak_cost",
        "plan.cost": "warm_start.last_cost",
        "plan.wait": "warm_start.restart_wait",
        "plan.patience": "warm_start.restart_interval",
    },
    Filtering: {
        **_group("backup.plan", "warm_start.plan.schedule", "inputs gains centres"),
        **_group("backup.plan", "warm_start.plan", "feedback final phase"),
        **_group("backup.last", "warm_start", "multipliers corrected"),
        "backup.plan.age": "warm_start.age",
        "backup.damping": "warm_start.damping",
        "plan.clearance": "warm_start.clearance",
    },
}
# A file with any of these that the agent has must have them all, in the right shapes.
_REQUIRED = "z", "plan.schedule.", "plan.final", "plan.probe", "plan.begun"


def _named(tree: Any, table: dict[str, str]) -> dict[str, Any]:
    """The arrays of `table` that `tree` has."""
    arrays = {}
    for key, field in table.items():
        with contextlib.suppress(AttributeError):  # of a part that is None
            arrays[key] = operator.attrgetter(field)(tree)
    return arrays


def arrays_of(episode: Episode) -> dict[str, np.ndarray]:
    previews = {"constants": episode.constants, "reference": episode.reference}
    arrays = {key: rows.rest(episode.step) for key, rows in previews.items() if rows.table.size}
    if episode.packed is not None:
        state = episode.state
        named = _named(state, _EPISODE | _WARM_STARTS[type(episode.setup.tuner)])
        arrays |= {key: np.array(a, float) for key, a in named.items() if np.isfinite(a).all()}
        if not state.begun:
            del arrays["last_action"]
    return arrays if episode.origin is None else arrays | {"origin": episode.origin}


def restored(setup: Setup, arrays: dict[str, Any], step: int, path: storage.PathLike) -> Episode:
    """The episode that `arrays` describe, as far as they fit it.

    Keys that differ only after their last dot are taken together or not at all. Nothing of the
    warm start is taken without its first key.
    """
    constants, reference = setup.previews
    previews = constants.told(arrays, step), reference.told(arrays, step, "reference")
    episode = Episode(setup, *previews, step, origin=arrays.get("origin"))
    warm = _WARM_STARTS[type(setup.tuner)]
    table = _EPISODE | warm
    if not step and not table.keys() & arrays.keys():
        return episode
    blank = _named(episode.state, table)
    required = {key: a.shape for key, a in blank.items() if key.startswith(_REQUIRED)}
    if required.keys() & arrays.keys():
        storage.checked(arrays, required, path)
    unfit = {key for key, a in blank.items() if key not in arrays or arrays[key].shape != a.shape}
    groups = {key.rpartition(".")[0] for key in unfit} - {"", "plan", "backup"}
    taken = [key for key in blank if key not in unfit and key.rpartition(".")[0] not in groups]
    if next(iter(warm)) not in taken:
        taken = [key for key in taken if key not in warm]
    state = eqx.tree_at(
        lambda s: [operator.attrgetter(table[key])(s) for key in taken],
        jax.tree.map(np.array, episode.state),
        [arrays[key] for key in taken],
    )
    state = state._replace(counter=np.array([0.0, step]), begun=np.array("last_action" in taken))
    return episode._replace(packed=pack(state))


def upgraded(arrays: dict[str, Any], path: storage.PathLike) -> dict[str, Any]:
    """Those of an agent's checkpoint before version 3, or of a filter's before version 2."""
    fit, later, added = stored_gp(arrays, "gp.", path), stored_gp(arrays, "online.", path), {}
    if fit is None:
        return arrays
    (n, d), size = fit.posterior.slope_variances.shape, online_learning(fit).variances.shape[1]
    if "pending" in arrays:
        pending = arrays["pending"].ravel()
        added = {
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
        added |= _named(SimpleNamespace(belief=SimpleNamespace(update=update)), _EPISODE)
    return arrays | added
