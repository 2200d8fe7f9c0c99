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
from foresee_agent.estimation.bank import Bank
from foresee_agent.estimation.filters import Filters
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.learning.learner import stored_gp
from foresee_agent.learning.online import difference, online_learning
from foresee_agent.tuning.filtering.tuner import Filtering
from foresee_agent.tuning.parametric.sqp import Parametric
from foresee_agent.tuning.planned.tuner import Planned


def _group(stored: str, field: str, names: str) -> dict[str, str]:
    return {f"{stored}.{name}": f"{field}.{name}" for name in names.split()}


# Each stored key, and the field of a State that holds it today.
_EPISODE = {
    **_group("last", "belief.last", "state"),
    **_group("mismatch", "belief.mismatch", "raised share"),
    **_group("deviation", "belief.mismatch", "deviates clear declared"),
    **_group("update", "belief.update", "trend offset weights explained begun"),
    **_group("offsets", "belief.update", "followed"),
    **_group("bank", "belief.filters", "mean cov levels recent scores age"),
    **_group("readings", "belief.filters.readings", "last skipped skips_left missing change"),
    **_group("following", "belief.following", "evidence seen last change distance"),
    "rejected": "belief.last.rejected",
    "inputs": "belief.inputs",
    **_group("transients", "belief.transients", "lasting rest sums moments means recent"),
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
        **_group(
            "tube",
            "warm_start.tube",
            "dated tick lasts interval cost sd references constants end dynamics",
        ),
        "tube.scale": "warm_start.tube.scales.constraint",
        "tube.saturated": "warm_start.tube.scales.saturated",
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
_EARLIER_HANDICAPS = np.r_[0.0, 4.0 + np.arange(6)]  # of the seven filters before version 4
_CERTAIN_SINCE = 6  # the first version in which a constant without variance is no state
# A file with any of these that the agent has must have them all, in the right shapes.
_REQUIRED = "z", "plan.schedule.", "plan.final", "plan.probe", "plan.begun"


def _named(tree: Any, table: dict[str, str]) -> dict[str, Any]:
    """The arrays of `table` that `tree` has."""
    arrays = {}
    for key, field in table.items():
        with contextlib.suppress(AttributeError):  # of a part that is None
            arrays[key] = operator.attrgetter(field)(tree)
    return {key: array for key, array in arrays.items() if array is not None}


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


def restored(
    setup: Setup, arrays: dict[str, Any], step: int, version: int, path: storage.PathLike
) -> Episode:
    """The episode that `arrays` describe, as far as they fit it.

    Keys that differ only after their last dot are taken together or not at all. Nothing of the
    warm start is taken without its first key.
    """
    constants, reference = setup.previews
    previews = constants.told(arrays, step), reference.told(arrays, step, "reference")
    arrays = _without_certain_constants(setup, arrays) if version < _CERTAIN_SINCE else arrays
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
    if "bank.mean" not in taken:
        filters = _earlier_filters(setup.controller.estimator.bank, arrays)
        state = state._replace(belief=state.belief._replace(filters=filters))
    return episode._replace(packed=pack(state))


def _without_certain_constants(setup: Setup, arrays: dict[str, Any]) -> dict[str, Any]:
    """If any constant was uncertain, all of them were states: the last of the plan's and of s."""
    parts, kept = setup.lift.parts, dict(arrays)
    certain = np.delete(np.arange(setup.lift.user_problem.k), parts.uncertain)
    schedules = [
        f"{plan}.{key}" for plan in ("plan.schedule", "backup.plan") for key in ("gains", "centres")
    ]
    plans = "origin plan.final plan.probe plan.move backup.plan.feedback backup.plan.final"
    first = dict.fromkeys(
        [*schedules, *plans.split(), "targets.keys", "targets.points"], parts.size - parts.hidden
    )
    first |= dict.fromkeys(("bank.mean", "bank.cov", "filters.mean", "filters.cov"), parts.modelled)
    if setup.controller.estimator.deviations is not None:
        first["bank.levels"] = parts.n
    for key in first.keys() & arrays.keys() if parts.hidden else ():
        for axis in (-1, -2) if key.endswith(".cov") else (-1,):
            with contextlib.suppress(IndexError):  # a damaged one is refused later, by its shape
                kept[key] = np.delete(kept[key], first[key] + certain, axis)
    return kept


def _earlier_filters(bank: Bank, arrays: dict[str, Any]) -> Filters:
    """From a file before version 4: the best of its filters, or else its last state, with the noise
    that online learning or a safety filter had added."""
    size, state = bank.vector.declared, np.asarray(arrays.get("last.state", ()))
    filters: Any = bank.blank()
    shapes = {key: np.shape(arrays.get(f"filters.{key}", 0)) for key in ("scores", "mean", "cov")}
    if arrays.get("filters.begun") and [*shapes.values()] == [(7,), (7, size), (7, size, size)]:
        best = np.argmax(arrays["filters.scores"] - _EARLIER_HANDICAPS)
        filters = bank.resumed(Gaussian(arrays["filters.mean"][best], arrays["filters.cov"][best]))
    elif arrays.get("last.known") and state.ndim == 1 and 0 < len(state) <= size:
        filters = bank.resumed(Gaussian(state, np.zeros((len(state),) * 2)))
    calibration = (arrays.get(f"backup.calibration.{key}", 0.0) for key in ("excess", "variance"))
    for added in (arrays.get("update.widening", 0.0), np.multiply(*calibration)):
        count = min(np.size(added), filters.levels.shape[1] - len(bank.V), len(bank.V))
        filters.levels[0, :count] += np.ravel(added)[:count]
    for key, now in (("filters.missing", "missing"), ("mismatch.change", "change")):
        if np.shape(arrays.get(key, 0)) == (len(bank.V),):
            getattr(filters.readings, now)[:] = arrays[key]
    return filters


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
        shapes = {"coefficients": (n, size, size)} if "coefficients" in arrays else {}
        update = difference(fit, later, storage.checked(arrays, shapes, path).get("coefficients"))
        added["update.widening"] = later.posterior.widening - fit.posterior.widening
        added |= _named(SimpleNamespace(belief=SimpleNamespace(update=update)), _EPISODE)
    return arrays | added
