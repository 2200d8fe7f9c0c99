"""safe-control-gym's own controllers, on the same plant, prior and data as ours."""

import contextlib
import copy
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from foresee_agent import ConfigError, Transitions
from foresee_agent.internal import (
    SHARED_KEYS,
    SOLVER_KEYS,
    Number,
    PredictiveSettings,
    Section,
    SharedSettings,
    customise,
    discarding,
    faults,
    over_defaults,
    prior_properties,
    registry,
    unknown,
    with_prior,
)
from foresee_bench.plants import Plant, RegisteredPlant, accepted_keys

HOST_ALGORITHMS = (
    "gp_mpc", "mpc", "linear_mpc", "mpc_acados", "lqr", "ilqr", "pid",
    "ppo", "sac", "ddpg", "rarl", "rap", "safe_explorer_ppo",
)  # fmt: skip
_IDLE_KEYS = {"q_lin", "r_lin"}  # in the host's own files for its LQR, which ignores them


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Discard the pages that the host prints at every step, and its solvers at every failure."""
    sys.stdout.flush()
    with (
        discarding(1),
        open(os.devnull, "w") as nowhere,
        contextlib.redirect_stdout(nowhere),
        contextlib.redirect_stderr(nowhere),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        yield


def _log_handlers() -> set[tuple[logging.Logger, logging.Handler]]:
    loggers = [x for x in logging.root.manager.loggerDict.values() if isinstance(x, logging.Logger)]
    return {(logger, handler) for logger in loggers for handler in logger.handlers}


class _Probability(Section):
    prob: Annotated[Number, Field(lt=1)]


@dataclass(frozen=True)
class HostAlgorithm:
    name: str
    make: Any
    preset: dict[str, Any] = field(default_factory=dict)

    def resolve(self, given: dict[str, Any], plant: Plant, seed: int) -> dict[str, Any]:
        if not isinstance(plant, RegisteredPlant):
            raise ConfigError(
                f"'{self.name}' is safe-control-gym's, and needs a task in its form, which "
                f"'{plant.task}' is not; cautious_mpc and nominal_mpc take any task"
            )
        shared, defaults = SharedSettings.among(given), {}
        risk = PredictiveSettings.parse({key: given.get(key) for key in ("horizon", "risk")}).risk
        if self.name in registry.specs():
            known = accepted_keys(self.name) | SOLVER_KEYS | SHARED_KEYS
            known |= {"risk"} if self.name == "gp_mpc" else set()
            if idle := sorted(given.keys() & _IDLE_KEYS - known):
                warnings.warn(f"'{self.name}' reads no {', '.join(idle)}", stacklevel=2)
                given = {key: value for key, value in given.items() if key not in idle}
            for key in given.keys() - known:
                raise ConfigError(unknown("key", key, known), key)
            defaults = registry.specs()[self.name].get_config()
        problem = customise(with_prior(plant.problem, shared, seed), shared)
        if self.name == "gp_mpc":
            defaults |= faults.gp_mpc_defaults(problem.n, risk)
            if given.get("prob") is not None:  # it takes the place of `risk`
                risk = (1 - _Probability.parse({"prob": given["prob"]}).prob) / (2 * problem.n)
                given = {key: value for key, value in given.items() if key != "risk"}
            defaults["risk"] = round(risk, 12)
        # Its default weights know nothing of the task, which would be no fair start.
        for key, weight in (("q", problem.Q), ("r", problem.R)):
            defaults |= {
                name: np.diag(weight).tolist()
                for name in (f"{key}_mpc", f"{key}_lqr")
                if name in defaults
            }
        stated = {key: value for key, value in given.items() if value is not None}
        kept = {
            key: value
            for key, value in shared.model_dump().items()
            if key not in ("q_mpc", "r_mpc", "additional_constraints")
        }
        return over_defaults(defaults, stated) | kept

    def build(self, config: dict[str, Any], plant: Plant, seed: int) -> "HostController":
        assert isinstance(plant, RegisteredPlant)
        prior = {"prior_prop": prior_properties(SharedSettings.among(config), seed)}
        keys = copy.deepcopy(config) | {"prior_info": prior, "prior_param_coeff": 1.0, "seed": seed}
        return (GpMpc if self.name == "gp_mpc" else HostController)(self, keys, plant)


class HostController:
    """Calls a host controller as its BaseExperiment would, and returns physical actions."""

    def __init__(
        self, algorithm: HostAlgorithm, config: dict[str, Any], plant: RegisteredPlant
    ) -> None:
        import torch

        torch.manual_seed(config["seed"])
        self._plant, self._scratch = plant, tempfile.TemporaryDirectory()
        self.workarounds: list[str] = []
        # The RL agents save when they have trained, and cannot make the folder of a bare file name.
        files = {"checkpoint_path": os.path.join(self._scratch.name, "model_latest.pt")}
        before = _log_handlers()
        with silenced():
            self._host = algorithm.make(
                plant.host_env, **{**files, **config, "output_dir": self._scratch.name}
            )
        self._handlers = _log_handlers() - before

    def train(self, data: Callable[[], Transitions]) -> None:
        """iLQR and the RL agents fly an env of their own. The others' `learn` does nothing."""
        with silenced():
            self._host.reset()
            self._host.learn()

    def load(self, path: str) -> None:
        with silenced():
            self._host.load(path)
            self._host.reset()

    def begin(self, obs: np.ndarray, info: dict[str, Any]) -> None:
        with silenced():
            self._host.reset_before_run(obs, info, env=getattr(self._host, "env", None))

    def select_action(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        return self._plant.to_physical(np.ravel(self._host.select_action(obs, info)))

    def close(self) -> None:
        self._host.close()
        # They would outlive their folder, and fail the next agent that logs in this process.
        for logger, handler in self._handlers:
            logger.removeHandler(handler)
        self._scratch.cleanup()


class GpMpc(HostController):
    def train(self, data: Callable[[], Transitions]) -> None:
        rows = data()
        faults.restore_gpytorch_names()
        self.workarounds += [faults.GPYTORCH, faults.TRAINED]
        with silenced():
            faults.train_gp_mpc(self._host, rows.state, rows.action, rows.next_state)
