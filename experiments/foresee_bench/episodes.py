"""Running one episode, and measuring it."""

import contextlib
import time
from collections import defaultdict
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from foresee_agent import Status
from foresee_agent.internal import APPLIED, Box
from foresee_bench.filters import Guard
from foresee_bench.host_algorithms import HostController, silenced
from foresee_bench.plants import Plant

ELLIPSE_95 = -2 * np.log(0.05)  # the squared Mahalanobis radius in a plane
_INTERVAL_95 = NormalDist().inv_cdf(0.975) ** 2  # and on a line
_UNCHANGED = 1e-6  # the host's threshold for a correction
_TOLD: tuple[str, ...] = "constants", "reference"
Arrays = dict[str, np.ndarray]


class Filtering(NamedTuple):
    guard: Guard
    motors: Box  # what they could not have given counts as no correction, as in the host's results

    def row(self, state: np.ndarray, action: np.ndarray, info: dict[str, Any]) -> dict[str, Any]:
        """The action for the plant, and what the filter did."""
        began = time.perf_counter()
        applied, certified = self.guard.certify(state, action, info)
        seconds = time.perf_counter() - began
        correction = np.linalg.norm(applied.clip(*self.motors) - action.clip(*self.motors))
        return {
            "action": applied,
            "asked_action": action,
            "correction": correction,
            "certified": certified,
            "filter_seconds": seconds,
        }


def episode_seed(seed: int, episode: int) -> int:
    """The run's seed for its first episode. Later ones never meet those of another run."""
    return int(np.random.SeedSequence([seed, episode]).generate_state(1)[0]) if episode else seed


def run(
    plant: Plant,
    controller: Any,
    seed: int,
    filtering: Filtering | None = None,
    prepares: bool = False,
) -> tuple[Arrays, str | None]:
    """The episode's record, and why it failed if it ended early without reaching its goal. If it
    `prepares`, the controller does so after each action, outside the step's time."""
    hosted = isinstance(controller, HostController)
    obs, info = plant.reset(seed=seed)
    if hosted:
        controller.begin(obs, info)
    elif hasattr(controller, "reset"):
        controller.reset()
    if filtering:
        filtering.guard.reset()
    log: dict[str, list[Any]] = defaultdict(list, state=[plant.state])
    n, terminated, truncated = plant.observed or len(plant.state), False, False
    with (
        silenced() if hosted or (filtering and filtering.guard.prints) else contextlib.nullcontext()
    ):
        while not (terminated or truncated):
            # Only these are passed on: the host's info reveals the true mass.
            told = {key: info[key] for key in _TOLD if key in info}
            told["current_step"] = len(log["action"])
            # A controller that learns online must know what a filter made of its action.
            applied = {APPLIED: log["action"][-1]} if filtering and log["action"] else {}
            seen = (obs, info) if hosted else (obs[:n], told | applied)
            began = time.perf_counter()
            action = controller.select_action(*seen)
            log["step_seconds"].append(time.perf_counter() - began)
            action = np.array(action, dtype=float).ravel()
            if action.shape != (len(plant.action_labels),) or not np.isfinite(action).all():
                raise RuntimeError(f"the controller returned the action {action.tolist()}")
            row = filtering.row(obs[:n], action, told) if filtering else {"action": action}
            log["step_seconds"][-1] += row.get("filter_seconds", 0.0)
            if prepares:
                controller.prepare()
            obs, reward, terminated, truncated, info = plant.step(row["action"])
            row |= {"state": plant.state, "reward": reward}
            row |= {
                "mse": info.get("mse", np.nan),
                "violation": bool(info.get("constraint_violation")),
            }
            row |= {"constraint_values": info.get("constraint_values", np.zeros(0))}
            for key, value in (row | _expected(controller, plant.position)).items():
                log[key].append(value)
    arrays = {key: np.array(values) for key, values in log.items()}
    steps = len(arrays["action"])
    lost = (
        terminated
        and not plant.goal_reached(info)
        and (steps < plant.steps or info.get("out_of_bounds"))
    )
    return arrays, f"ended early, at step {steps}" if lost else None


def _expected(controller: Any, position: tuple[int, ...]) -> dict[str, Any]:
    """What the controller's report says of this step, with predictions cut to the drawn plane."""
    report: Any = getattr(controller, "report", None)
    row: dict[str, Any] = {}
    plane = list(position)
    if hasattr(report, "status"):
        # A policy with margins of its own, a QP, is infeasible when it has no answer now.
        own = getattr(report, "policy_margin", np.inf)
        unsafe = report.status != Status.FEASIBLE
        row |= {
            "status": str(report.status),
            "infeasible": unsafe if own == np.inf else not own >= 0,
        }
    for key in ("iterations", "parameters", "solver_status"):
        row |= {key: getattr(report, key)} if hasattr(report, key) else {}
    if hasattr(report, "margins"):
        row["predicted_margin"] = report.margins.min(axis=1, initial=np.inf)
    if getattr(report, "cov", None) is not None:
        row["predicted_mean"] = report.mean[:, plane]
        row["predicted_cov"] = report.cov[:, plane][:, :, plane]
    return row


def measure(arrays: Arrays, position: tuple[int, ...]) -> dict[str, Any]:
    seconds, statuses = arrays["step_seconds"], arrays.get("status", np.array([], str))
    metrics = {
        "cost": -arrays["reward"].sum(),
        "rmse": np.sqrt(arrays["mse"].mean()),
        "final_error": np.sqrt(arrays["mse"][-1]),
        "violations": int(arrays["violation"].sum()),
        "violating_steps": np.flatnonzero(arrays["violation"]).tolist(),
        "infeasible_steps": int(np.sum(arrays.get("infeasible", 0))),
        "statuses": {str(s): int(np.sum(statuses == s)) for s in np.unique(statuses)},
        "roughness": np.abs(np.diff(arrays["action"], axis=0)).sum(),
        "steps": len(seconds),
        "mean_reward": arrays["reward"].mean(),
        "first_step_seconds": seconds[0],
        "median_step_seconds": np.median(seconds),
        "mean_step_seconds": seconds.mean(),
        "max_step_seconds": seconds.max(),
        "coverage": _coverage(arrays, position) if "predicted_cov" in arrays else None,
    }
    if "correction" in arrays:
        metrics |= {
            "correction_norm": np.linalg.norm(arrays["correction"]),
            "max_correction": arrays["correction"].max(),
            "corrected_steps": int(np.sum(arrays["correction"] > _UNCHANGED)),
            "uncertified_steps": int(np.sum(~arrays["certified"])),
            "median_filter_seconds": np.median(arrays["filter_seconds"]),
            "mean_filter_seconds": arrays["filter_seconds"].mean(),
        }
    return {key: finite_or_none(value) for key, value in metrics.items()}


def finite_or_none(value: Any) -> Any:
    """JSON has no NaN."""
    return (float(value) if np.isfinite(value) else None) if isinstance(value, float) else value


def _coverage(arrays: Arrays, position: tuple[int, ...]) -> float:
    """The share of steps that landed in the 95% ellipse predicted one step earlier.

    Later ellipses assume that the controller stops adapting, so no episode can check them.
    """
    miss = arrays["state"][1:, list(position)] - arrays["predicted_mean"][:, 1]
    cov = np.nan_to_num(arrays["predicted_cov"][:, 1])
    floor = 1e-9 * np.trace(cov, axis1=1, axis2=2)[:, None, None] + 1e-20
    cov = cov + floor * np.eye(len(position))
    distance = np.sum(miss * np.linalg.solve(cov, miss[..., None])[..., 0], axis=1)
    return float(np.mean(distance <= (ELLIPSE_95 if len(position) == 2 else _INTERVAL_95)))
