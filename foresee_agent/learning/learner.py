"""A controller's model through its life: the prior, then the fitted GP, then updates in flight."""

import copy
import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from foresee_agent.config import storage
from foresee_agent.config.fields import Samples
from foresee_agent.config.schema import Section
from foresee_agent.errors import ConfigError, under
from foresee_agent.learning import online
from foresee_agent.learning.exploration import collect
from foresee_agent.learning.gp import GaussianProcess, GPSettings, prior_errors
from foresee_agent.learning.steady import Model
from foresee_agent.learning.transitions import Transitions
from foresee_agent.prediction.moments import Moments
from foresee_agent.problem.problem import Dynamics, Problem
from foresee_agent.problem.states import Observe


class LearningSettings(Section):
    train_samples: Samples = 150
    gp: GPSettings = GPSettings()
    online_learning: bool = False


class PriorModel(eqx.Module):
    problem: Problem

    def __call__(self, x: Array, u: Array, t: Any = 0.0) -> Moments:
        return self.problem.prior(x, u, t)


class Learner:
    """Keeps `model` current. What is learned in flight lasts for its episode."""

    gp: GaussianProcess | None
    _drift: online.Drift | None
    _pending: (
        np.ndarray | None
    )  # the last state, action, constants and step, until their result is seen

    def __init__(
        self,
        problem: Problem,
        settings: LearningSettings,
        model: Any = None,
        seed: int = 0,
        observe: Observe | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ConfigError(f"expected a Problem, got {type(problem).__name__}", "problem")
        with under("gp"):
            settings.gp.indices(problem.n, problem.m)
            settings.gp.basis_size(settings.train_samples)
        if observe is not None and not callable(observe):
            raise ConfigError(f"expected a function, got {type(observe).__name__}", "observe")
        self._settings, self._seed, self.read = settings, seed, observe
        self._fitted = model if isinstance(model, GaussianProcess) else None
        own = model is not None and self._fitted is None
        self._own = (
            Dynamics(model, problem.n, problem.m, "model", problem.constants) if own else None
        )
        self._restart()
        self._adopt(problem)

    def for_problem(self, problem: Problem) -> "Learner":
        if (problem.n, problem.m) != (self.problem.n, self.problem.m):
            raise ConfigError(
                "expected as many states and inputs as the present one has", "problem"
            )
        learner = copy.copy(self)
        learner._adopt(problem)
        return learner

    @property
    def model(self) -> Model:
        return self._with(self.gp)

    @property
    def fitted_model(self) -> Model:
        """The model as each episode begins."""
        return self._with(self._fitted)

    def _with(self, gp: GaussianProcess | None) -> Model:
        return PriorModel(self._believed) if gp is None else gp.model(self._believed)

    def learn(self, source: Any) -> None:
        if not isinstance(source, Transitions):
            if not self._settings.train_samples:
                return
            source = collect(
                source, self._believed, self._settings.train_samples, self._seed, observe=self.read
            )
        self._fitted = GaussianProcess.fit(self._believed, source, **self._settings.gp.model_dump())
        self._restart()
        self._warm_up()

    def forget_episode(self) -> bool:
        """Drop what was learned in flight, and say whether there was any."""
        changed = self.gp is not self._fitted
        self._restart()
        return changed

    def acted(self, x: np.ndarray, u: np.ndarray, step: int, constants: np.ndarray) -> None:
        if self._settings.online_learning:
            self._pending = np.concatenate((x, u, constants, [step]))

    def amend(self, u: np.ndarray) -> None:
        """The plant was given u, not the action last noted."""
        if self._pending is not None:
            n = self.problem.n
            self._pending = np.concatenate((self._pending[:n], u, self._pending[n + len(u) :]))

    def observe(self, x: np.ndarray, step: int) -> bool:
        """Take in the transition that led to x, and say whether the model changed."""
        pending, n = self._pending, len(x)
        if pending is None or self._fitted is None or self.gp is None or pending[-1] != step - 1:
            return False
        before, u, constants = np.split(pending[:-1], [n, n + self.problem.m])
        row, then = Transitions([before], [u], [x], [pending[-1] * self.problem.dt]), self._believed
        if len(constants):
            then = eqx.tree_at(lambda p: p.dynamics.nominal, then, constants)
        z, prior_step, error = (part[0] for part in prior_errors(then, row)[:3])
        if not np.abs(error).max() < 1e100:
            return False
        drift = self._drift or online.Drift(*np.zeros((3, n)))
        self.gp, self._drift = online.absorb(self._fitted, self.gp, drift, z, prior_step, error)
        return True

    def fingerprint(self) -> list[float]:
        """The prior's answer at one fixed point: a residual fits no other prior."""
        n, m = self.problem.n, self.problem.m
        x, u = np.linspace(0.1, 0.2, n)[None], np.linspace(0.1, 0.11, m)[None]
        return np.nan_to_num(prior_errors(self._believed, Transitions(x, u, x))[1][0]).tolist()

    def arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for prefix, gp in (("gp.", self._fitted), ("online.", self._drift and self.gp)):
            arrays |= {prefix + key: value for key, value in gp.arrays().items()} if gp else {}
        flight = {"drift": self._drift, "pending": self._pending}
        return arrays | {key: np.array(value) for key, value in flight.items() if value is not None}

    def restored(
        self, settings: LearningSettings, arrays: dict[str, Any], path: storage.PathLike
    ) -> "Learner":
        def stored(prefix: str) -> GaussianProcess | None:
            part = {key[len(prefix) :]: a for key, a in arrays.items() if key.startswith(prefix)}
            return GaussianProcess.from_arrays(part, path) if part else None

        n, m = self.problem.n, self.problem.m
        shapes = {"drift": (3, n), "pending": (n + m + self.problem.k + 1,)}
        flight = storage.checked(arrays, {k: s for k, s in shapes.items() if k in arrays}, path)
        learner = copy.copy(self)
        learner._settings, learner._fitted = settings, stored("gp.")
        learner.gp, learner._pending = stored("online.") or learner._fitted, flight.get("pending")
        learner._drift = online.Drift(*flight["drift"]) if "drift" in flight else None
        return learner

    def _restart(self) -> None:
        self.gp = self._fitted
        self._drift = None
        self._pending = None

    def _adopt(self, problem: Problem) -> None:
        self.problem = self._believed = problem
        if self._own is not None:
            # A user's model tells the whole of a step, its disturbances included.
            declared = dataclasses.replace(problem.declared, input_mean=None, push=None)
            self._believed = problem.replace(
                dynamics=self._own, input_cov=None, process_cov=0.0, _declared=declared
            )
        if self.gp is not None:
            self.gp.model(problem)  # refuses a GP of other sizes
            self._warm_up()

    def _warm_up(self) -> None:
        if self._settings.online_learning:
            self.fingerprint()  # compiles the one-row program that `observe` calls in flight
