"""A controller's model through its life: the prior, and then the fitted GP."""

import copy
import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.captured import refreshed
from foresee_agent.backends.compiled import call
from foresee_agent.config import storage
from foresee_agent.config.schema import distinct_indices
from foresee_agent.config.settings import LearningSettings
from foresee_agent.core.setups.base import Models
from foresee_agent.errors import ConfigError, under
from foresee_agent.estimation.online import Update, updated
from foresee_agent.learning import online, prior_record
from foresee_agent.learning.exploration import collect
from foresee_agent.learning.gp import (
    USUAL_HORIZON,
    GaussianProcess,
    carrying,
    fit_and_warn,
    fitted,
    with_constants,
)
from foresee_agent.learning.observed import is_log, state_log
from foresee_agent.learning.residuals import residuals, sizes
from foresee_agent.learning.transitions import Transitions
from foresee_agent.models.prior import PriorModel
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Dynamics, Problem
from foresee_agent.problem.states import Observe


def _declared(problem: Problem, x: Array, u: Array) -> tuple[Array, Array]:
    """What the declared disturbances add to the next state's mean and covariance."""
    whole, bare = problem.prior(x, u), problem.dynamics(x, u, 0.0)
    return whole.mean - bare.mean, whole.cov - bare.cov


def stored_gp(
    arrays: dict[str, Any], prefix: str, path: storage.PathLike
) -> GaussianProcess | None:
    part = {key[len(prefix) :]: a for key, a in arrays.items() if key.startswith(prefix)}
    return GaussianProcess.from_arrays(part, path, 2 if "doubt" in part else 1) if part else None


class Learner:
    """Holds the model that episodes begin with. What is learned online is in the step's state."""

    gp: GaussianProcess | None
    _basis = 1  # of a GP without data, which has no use for one
    _suspects = False  # whether such a fit was dropped for errors that last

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
        problem, model = refreshed(problem), refreshed(model)
        with under("gp"):
            settings.gp.indices(problem.n, problem.m)
            settings.gp.basis_size(settings.train_samples)
        if observe is not None and not callable(observe):
            raise ConfigError(f"expected a function, got {type(observe).__name__}", "observe")
        self._settings, self.seed, self.read = settings, seed, observe
        self.gp = model if isinstance(model, GaussianProcess) else None
        is_function = model is not None and self.gp is None
        self._user_model = (
            Dynamics(model, problem.n, problem.m, "model", problem.constants)
            if is_function
            else None
        )
        self._adopt(problem)
        self._check_prior()

    def for_problem(self, problem: Problem) -> "Learner":
        if (problem.n, problem.m) != (self.problem.n, self.problem.m):
            raise ConfigError(
                "expected as many states and inputs as the present one has", "problem"
            )
        learner = copy.copy(self)
        fit = None if self.gp is None else self.gp._constants
        if self.gp is not None and fit is not None and fit.is_replaced(self._given, problem):
            learner.gp = carrying(self.gp, None)
        learner._adopt(problem)
        if self._prior() is not None and not eqx.tree_equal(self._prior(), learner._prior()):
            learner._check_prior(self._believed)
        return learner

    def _prior(self) -> Any:
        """What the fit depends on, if there is one."""
        return self.fit and (self._believed.dynamics, self.problem.dt, self.problem.delay)

    def _check_prior(self, before: Problem | None = None) -> None:
        """A fit from an earlier release has no record of its prior, and is taken to suit `before`."""
        if (fit := self.fit) is None:
            return
        recorded = fit.prior_record
        if recorded is None and before is not None:
            recorded = prior_record.record(before, fit.inputs)
        if recorded is not None:
            prior_record.warn_if_changed(recorded, self._believed, fit)

    @property
    def samples(self) -> int:
        return self._settings.train_samples

    @property
    def _filtered(self) -> bool:
        return getattr(self._settings, "estimator", "none") == "auto"

    @property
    def _horizon(self) -> int:
        return getattr(self._settings, "steps", USUAL_HORIZON)

    @property
    def model(self) -> Model:
        """The model as each episode begins."""
        return self._with(self.gp)

    @property
    def memory(self) -> int:
        """How many hidden states the model has."""
        return self.gp.memory.size if self.gp is not None and self.gp.memory else 0

    @property
    def may_remember(self) -> bool:
        """Whether the fit has a memory, or errors that add up as if the plant had one."""
        validation = None if self.gp is None else self.gp.validation
        lasting = validation is not None and (validation.memory or validation.errors_last)
        return self._suspects or bool(lasting)

    @property
    def fit(self) -> GaussianProcess | None:
        """The GP, if it has seen data."""
        return self.gp if self.gp is not None and len(self.gp.inputs) else None

    @property
    def models(self) -> Models:
        gp, learning = self.gp, None
        if self._settings.online_learning and gp is not None:
            learning = online.online_learning(gp)
        logged = None if self.fit is None else self.fit.inputs
        return Models(self.problem, self.model, PriorModel(self._believed), learning, logged)

    def gp_after(self, update: Update | None) -> GaussianProcess | None:
        """With what an episode has learned online."""
        if self.gp is None or update is None:
            return self.gp
        return dataclasses.replace(self.gp, posterior=updated(self.gp.posterior, update))

    def _with(self, gp: GaussianProcess | None) -> Model:
        return PriorModel(self._believed) if gp is None else gp.model(self._believed)

    def to_fit(self, fit: Any) -> tuple[int, ...]:
        """The indices of constants, checked."""
        if fit is None or (hasattr(fit, "__len__") and not len(fit)):
            return ()
        if not self.problem.k:
            raise ConfigError(
                "the problem has no constants; give first guesses as Problem(constants=)", "fit"
            )
        if np.asarray(fit, object).ndim > 1 or any(
            isinstance(i, bool | np.bool_) for i in np.ravel(fit)
        ):
            raise ConfigError(f"expected a list of indices, got {fit!r:.80}", "fit")
        return distinct_indices(fit, self.problem.k, "fit")

    def learn(self, source: Any, chosen: tuple[int, ...] = ()) -> None:
        if not is_log(source):
            if not self.samples:
                return
            source = collect(source, self._believed, self.samples, self.seed, observe=self.read)
        earlier = None if self.gp is None else self.gp._constants
        self.gp = gp = fit_and_warn(
            self._believed, source, self._settings.gp, self._horizon, self._filtered, chosen
        )
        if earlier or gp._constants:
            self.gp = carrying(gp, gp._constants.over(earlier) if gp._constants else earlier)
            self._adopt(self._given)

    def for_round(self, data: Transitions | None) -> "Learner":
        """A learner for a round of exploration: fitted to the `data` so far, and learning online.

        Without a memory its model keeps one shape, so that all share one compiled controller.
        """
        learner, size = copy.copy(self), self._settings.gp.basis_size(self.samples)
        learner._settings = self._settings.model_copy(update={"online_learning": True})
        learner.gp, learner._basis = self.fit, size or 1
        if data is not None:
            fixed = {"noise": "constant", "inducing_points": size}
            options = self._settings.gp.model_copy(update=fixed)
            learner.gp = fitted(
                *state_log(self._believed, data, self._filtered), options, size, self._horizon
            )
            if learner.may_remember and not learner.memory:  # its inputs' effects cannot be trusted
                learner.gp, learner._suspects = self.fit, True
        if learner.memory:  # hidden states follow an offset too, and both together overreact
            learner._settings = self._settings.model_copy(update={"online_learning": False})
        learner._adopt(self.problem)
        return learner

    def disturbed(self, root: np.ndarray) -> "Learner":
        """With a further disturbance of the next state, of covariance root rootᵀ."""
        assert self.gp is not None
        learner, p = copy.copy(self), self.gp.posterior
        # This disturbance is white, but hidden states would predict that it lasts.
        lasting = 1.0 if self.gp.memory is None else self.gp.memory.persistence(self._horizon)
        wider = dataclasses.replace(p, widening=p.widening + np.sum(root**2, axis=1) / lasting**2)
        learner.gp = dataclasses.replace(self.gp, posterior=wider)
        return learner

    def fingerprint(self, gp: GaussianProcess | None) -> list[float]:
        """The prior's answer at one fixed point, with the constants of `gp`: a learned correction is
        valid only for its prior."""
        problem = self._with_model(with_constants(self._given, gp))
        x, u = np.linspace(0.1, 0.2, problem.n), np.linspace(0.1, 0.11, problem.m)
        return prior_record.prior_step(problem, np.r_[x, u]).tolist()

    def arrays(self) -> dict[str, Any]:
        return {f"gp.{key}": value for key, value in self.gp.arrays().items()} if self.gp else {}

    def restored(
        self, settings: LearningSettings, arrays: dict[str, Any], path: storage.PathLike
    ) -> "Learner":
        learner = copy.copy(self)
        learner._settings, learner.gp = settings, stored_gp(arrays, "gp.", path)
        learner._adopt(self._given)
        learner._check_prior()
        return learner

    def _with_model(self, problem: Problem) -> Problem:
        if self._user_model is None:
            return problem
        # A user's model tells the whole of a step, its disturbances included.
        declared = dataclasses.replace(problem.declared, input_mean=None, push=None)
        return problem.replace(
            dynamics=self._user_model, input_cov=None, process_cov=0.0, _declared=declared
        )

    def _adopt(self, given: Problem) -> None:
        self._given, self.problem = given, with_constants(given, self.gp)
        self._believed = self._with_model(self.problem)
        if self.gp is not None:
            self.gp.model(given)  # refuses a GP of other sizes
        if self._settings.online_learning and self.fit is None:
            self.gp = self._unfitted()

    def _unfitted(self) -> GaussianProcess:
        problem, options = self._believed, self._settings.gp
        x, (lower, upper) = problem.reference[-1], problem.input_bounds
        bounded = np.isfinite(upper - lower)
        u = np.clip(
            (np.where(bounded, lower, 0.0) + np.where(bounded, upper, 0.0)) / 2, lower, upper
        )
        at = residuals(problem, Transitions([x], [u], [x]))
        shift, cov = map(np.nan_to_num, call(_declared, problem, x, u))
        outputs = options.indices(problem.n, problem.m)[1]
        gp = self.gp or online.unfitted(
            at, sizes(problem, at.z), self._basis, options.correlation, outputs
        )
        # An earlier one keeps its features, on which an episode may have learned already.
        posterior = dataclasses.replace(gp.posterior, offset=shift, noise_cov=cov)
        return dataclasses.replace(gp, posterior=posterior)
