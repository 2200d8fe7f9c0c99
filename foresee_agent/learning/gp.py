"""The learned model: x⁺ ~ prior(x, u) + a Gaussian process for each chosen state."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from foresee_agent.backends.captured import refreshed
from foresee_agent.config import storage
from foresee_agent.config.settings import GPSettings
from foresee_agent.errors import ConfigError
from foresee_agent.learning import gp_file, prior_record, progress
from foresee_agent.learning.excitation import unexcited
from foresee_agent.learning.fitted_constants import FittedConstants
from foresee_agent.learning.observed import observed_log
from foresee_agent.learning.selection import Selected, select
from foresee_agent.learning.stages import checked_residuals, fit_log
from foresee_agent.learning.transitions import Transitions, listed
from foresee_agent.learning.validation import Validation
from foresee_agent.models.hidden_states import HiddenStates
from foresee_agent.models.learned import LearnedModel
from foresee_agent.models.posterior import Posterior
from foresee_agent.problem.problem import Problem

FORMAT_VERSION = 4
USUAL_HORIZON = 10  # over which a fit is judged when no controller gives its own


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """A fitted residual model. Build one with `fit` or `load`; `model` makes it callable."""

    posterior: Posterior
    noise: np.ndarray  # (n,), the variances of the likelihood, on average
    inputs: np.ndarray  # (N, d), oldest first
    targets: np.ndarray  # (N, n), what the prior and the trend leave
    memory: HiddenStates | None = None
    validation: Validation | None = None
    prior_record: np.ndarray | None = None  # of the prior that it corrects

    @staticmethod
    def fit(problem: Problem, data: Any, **settings: Any) -> "GaussianProcess":
        """Fit what the problem's prior gets wrong in `data`: a Log, Transitions, a tuple
        (state, action, next_state), or a list of episodes. `settings` are the `gp` config keys.

        It warns of rows that it sets aside, of inputs that the data do not excite, and if it keeps
        the prior's mean.
        """
        return fit_and_warn(refreshed(problem), data, GPSettings.parse(settings), USUAL_HORIZON)

    def model(self, problem: Problem) -> LearnedModel:
        """The problem's prior plus this residual: a JAX function (x, u) to (mean, cov, ...)."""
        n, d = len(self.noise), self.inputs.shape[1]
        if (n, d - n) != (problem.n, problem.m):
            raise ConfigError(
                f"was fitted for {n} states and {d - n} inputs; "
                f"the problem has {problem.n} and {problem.m}",
                "gp",
            )
        problem = with_constants(problem, self)
        # One without data keeps its kernel, to share its compiled code with the fits that follow.
        # Other code for such a fit would make a new fit compile again, as only a memory does anyway.
        linear = self.memory is not None and len(self.inputs) > 0 and self.posterior.is_linear
        return LearnedModel(problem.dynamics, self.posterior, problem.angles, self.memory, linear)

    @property
    def _constants(self) -> FittedConstants | None:
        return None if self.validation is None else self.validation._fit

    def save(self, path: storage.PathLike) -> None:
        storage.write_atomic(path, storage.pack("gp", FORMAT_VERSION, self.arrays()))

    @staticmethod
    def load(path: storage.PathLike) -> "GaussianProcess":
        header, arrays = storage.unpack(path, "gp", FORMAT_VERSION)
        return GaussianProcess.from_arrays(arrays, path, header["format_version"])

    def arrays(self) -> dict[str, Any]:
        arrays = {"noise": self.noise, "inputs": self.inputs, "targets": self.targets}
        arrays |= {} if self.prior_record is None else {"prior": self.prior_record}
        return gp_file.arrays_of(self.posterior, self.memory, self.validation) | arrays

    @staticmethod
    def from_arrays(
        arrays: dict[str, Any], path: storage.PathLike, version: int = FORMAT_VERSION
    ) -> "GaussianProcess":
        posterior = gp_file.posterior_of(arrays, path, version)
        (n, d), count = posterior.slope_variances.shape, (*np.shape(arrays.get("inputs", ())), 0)[0]
        wanted = {"noise": (n,), "inputs": (count, d), "targets": (count, n)}
        noise, inputs, targets = storage.checked(arrays, wanted, path).values()
        added = gp_file.memory_of(arrays, n, d, path), gp_file.validation_of(arrays, n, path)
        wanted = {"prior": (prior_record.size(n),)} if "prior" in arrays else {}
        record = storage.checked(arrays, wanted, path).get("prior")
        return GaussianProcess(posterior, noise, inputs, targets, *added, record)


def with_constants(problem: Problem, gp: GaussianProcess | None) -> Problem:
    """With any constants that were fitted together with `gp`."""
    if gp is None or gp.validation is None or gp._constants is None:
        return problem
    return gp._constants.applied(problem, corrected=not gp.validation.keeps_prior)


def carrying(gp: GaussianProcess, constants: FittedConstants | None) -> GaussianProcess:
    return replace(gp, validation=gp.validation and replace(gp.validation, _fit=constants))


def fit_and_warn(
    problem: Problem, data: Any, options: GPSettings, horizon: int, filtered: bool = True,
    chosen: tuple[int, ...] = (),
) -> GaussianProcess:  # fmt: skip
    """`filtered` says whether the controller will estimate the state behind noisy observations. The
    `chosen` constants are fitted too."""
    with _fitting():
        outcome = fit_log(*observed_log(problem, data, chosen), options, horizon, filtered, chosen)
    selected, constants, reversal = outcome
    if constants is not None and selected.corrects_much:
        constants = constants._replace(complete=False)
    gp, faults = carrying(_of(selected), constants), selected.faults
    for remark in reversal.remarks(bool(chosen)) + selected.remarks():
        warnings.warn(remark, stacklevel=3)
    if constants is not None and (remarks := constants.remarks()):
        advice = "fit fewer, or log other motions or more sensors"
        warnings.warn("; ".join([*remarks, advice]), stacklevel=3)
    if faults.seams.any():
        warnings.warn(
            f"set aside {listed(faults.seams)} of the transitions as seams between stacked runs, "
            "since the state jumps there; give the runs as a list of episodes, or set "
            "gp.safeguards to false if the plant itself jumps",
            stacklevel=3,
        )
    if faults.glitches.any():
        warnings.warn(
            f"set aside {listed(faults.glitches)} of the transitions, far beyond the noise of the "
            "others; if that is the plant's own behaviour, set gp.safeguards to false",
            stacklevel=3,
        )
    lower, upper = problem.input_bounds
    if options.safeguards and (idle := unexcited(gp.inputs, problem.n, upper > lower)):
        warnings.warn(
            f"the transitions do not excite every input: {'; '.join(idle)}. The model is unsure "
            "of other inputs than those logged; add some noise to the input while logging",
            stacklevel=3,
        )
    if selected.validation.keeps_prior and not (chosen or reversal.confounded):
        warnings.warn(
            "no fit predicted held-out transitions better than the prior, so the model keeps the "
            "prior's mean, with the spread that was measured",
            stacklevel=3,
        )
    return replace(gp, prior_record=prior_record.record(with_constants(problem, gp), gp.inputs))


def fitted(
    problem: Problem, data: Transitions, options: GPSettings, size: int, horizon: int
) -> GaussianProcess:
    """The GP on a basis of at least `size`, for a log of states, with no further checks."""
    with _fitting():
        return _of(select(problem, checked_residuals(problem, data), options, size, horizon))


@contextlib.contextmanager
def _fitting() -> Iterator[None]:
    import scipy.linalg  # noqa: F401  # its own BLAS must be loaded before it can be limited

    # The matrices are small, so further threads only wait for each other.
    with progress.shown(), threadpool_limits(1, "blas"):
        yield


def _of(selected: Selected) -> GaussianProcess:
    fit, inputs, memory, validation, *_ = selected
    noise = fit.noise.mean(axis=0)
    return GaussianProcess(fit.posterior, noise, inputs, fit.targets, memory, validation)
