"""The keys of `algo_config` and `sf_config`."""

import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from foresee_agent.config import limits
from foresee_agent.config.constraint_specs import ConstraintSpec
from foresee_agent.config.fields import Backend, Form, Horizon, Iterations, Risk, Samples
from foresee_agent.config.schema import (
    Indices,
    Natural,
    NonNegative,
    Number,
    Positive,
    Section,
    Weights,
    distinct_indices,
    plain,
)
from foresee_agent.errors import ConfigError

INDUCING_POINTS = (24, 48, 96)  # that a fit tries in turn, unless the user gives a number


class GPSettings(Section):
    kernel: Literal["rbf", "matern", "none"] = "rbf"
    inducing_points: Annotated[Natural, Field(le=limits.GP_BASIS)] | None = None
    inputs: Indices | None = None
    outputs: Indices | None = None
    trend: bool = True
    noise: Literal["learned", "constant"] = "learned"
    safeguards: bool = True
    memory: Literal["auto"] | Annotated[Natural, Field(le=limits.HIDDEN_STATES)] = "auto"

    @property
    def correlation(self) -> str:
        """The kernel's form. With `none` it has no amplitude, and any form serves."""
        return "rbf" if self.kernel == "none" else self.kernel

    def indices(self, n: int, m: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The chosen entries of (x, u), and the chosen states."""
        return (
            distinct_indices(self.inputs or list(range(n + m)), n + m, "inputs"),
            distinct_indices(self.outputs or list(range(n)), n, "outputs"),
        )

    def basis_size(self, samples: int) -> int:
        """The size that a fit begins with."""
        if self.inducing_points is None:
            return INDUCING_POINTS[0]
        size = min(self.inducing_points or samples, samples)
        if size > limits.GP_BASIS:
            message = f"an exact GP is limited to {limits.GP_BASIS} points, got {samples}"
            raise ConfigError(message, "inducing_points")
        return size


class LearningSettings(Section):
    train_samples: Samples = 150
    gp: GPSettings = GPSettings()
    online_learning: bool = False


class PriorInfo(Section):
    prior_prop: dict[str, Number] = Field(default_factory=dict)
    randomize_prior_prop: bool = False
    prior_prop_rand_info: dict[str, dict[str, Any]] = Field(default_factory=dict)


class ProblemSettings(Section):
    """What shapes the Problem. The keys mean what they mean to safe-control-gym's MPCs."""

    q_mpc: Weights | None = None
    r_mpc: Weights | None = None
    prior_info: PriorInfo = PriorInfo()
    prior_param_coeff: Positive = 1.0
    additional_constraints: list[ConstraintSpec] = Field(default_factory=list)


class SharedSettings(ProblemSettings):
    """What a fair comparison gives every algorithm alike: the Problem and the training data."""

    train_samples: Samples = 150

    @classmethod
    def among(cls, config: Mapping[str, Any]) -> "SharedSettings":
        return cls.parse({key: value for key, value in config.items() if key in cls.model_fields})


SHARED_KEYS = frozenset({*SharedSettings.model_fields, "horizon"})


class ChanceSettings(LearningSettings):
    """What all that keep chance constraints share."""

    horizon: Horizon = 10
    risk: Risk = 0.025
    episode_risk: Risk | None = None
    episode_steps: Annotated[int, Field(ge=1, le=limits.EPISODE_STEPS)] | None = None
    chance: Form = "gaussian"
    backoff: NonNegative | None = None
    estimator: Literal["auto", "none"] = "auto"
    adaptation: Literal["auto", "none"] = "auto"

    @property
    def steps(self) -> int:
        """The horizon, in control steps."""
        return self.horizon


class PredictiveSettings(ChanceSettings):
    """What every predictive controller here shares."""

    terminal_cost: bool = True


def _require_steps(steps: int) -> None:
    if steps > limits.HORIZON:
        message = f"the stages have {steps} steps in all, and at most {limits.HORIZON} are allowed"
        raise ConfigError(message, "stride")


class AgentSettings(PredictiveSettings):
    """The arguments of an Agent."""

    policy: str = "default"
    policy_config: dict[str, Any] = Field(default_factory=dict)
    knots: Annotated[Natural, Field(le=limits.HORIZON)] | None = None
    sigma_points: str = "ut"
    update: Literal["sqp", "paper", "none"] = "sqp"
    derivatives: Literal["linearised", "exact"] = "linearised"
    iterations: Iterations | None = None
    first_iterations: Iterations | None = None
    tune_every: Iterations | Literal["auto"] = 1
    stride: Horizon | list[Horizon] = 1
    relinearise_every: Iterations = 4
    deadline: Positive | None = None
    trust_radius: Positive = 1.0
    tolerance: NonNegative | None = None
    pull: NonNegative = 0.01
    smoothness: NonNegative | None = None
    backend: Backend = "auto"

    @field_validator("tune_every", "stride", mode="wrap")
    @classmethod
    def _in_one_form(cls, value: Any, parse: Any, info: Any) -> Any:
        """Pydantic would explain only why the first form does not fit."""
        try:
            return parse(value)
        except ValueError:
            most = limits.HORIZON if info.field_name == "stride" else limits.ITERATIONS
            other = "a list of them" if info.field_name == "stride" else "auto"
            message = f"expected a whole number from 1 to {most}, or {other}, got {value!r:.80}"
            raise ConfigError(message) from None

    @model_validator(mode="before")
    @classmethod
    def _with_horizon(cls, values: Any) -> Any:
        unsaid = isinstance(values, Mapping) and values.get("horizon") is None
        listed = unsaid and isinstance(stride := plain(values.get("stride")), list) and stride
        return {**values, "horizon": len(stride)} if listed else values

    @model_validator(mode="after")
    def _one_for_each_stage(self) -> "AgentSettings":
        if len(self.strides) != self.horizon:
            count = f"one for each of the horizon's {self.horizon} stages, got {len(self.strides)}"
            raise ConfigError(f"expected a number, or {count}", "stride")
        _require_steps(self.steps)
        return self

    @property
    def strides(self) -> list[int]:
        return self.stride if isinstance(self.stride, list) else [self.stride] * self.horizon

    @property
    def steps(self) -> int:
        return sum(self.strides)

    def filled(self, defaults: Mapping[str, Any]) -> "AgentSettings":
        """With a tuner's own `defaults` for the keys that were not given."""
        return self.model_copy(
            update={k: v for k, v in defaults.items() if getattr(self, k) is None}
        )


class FilterSettings(ChanceSettings):
    """The arguments of a SafetyFilter."""

    braking_steps: Annotated[Natural, Field(le=limits.HORIZON)] | None = None
    stride: Horizon | None = None
    correction_scale: Annotated[list[Positive], Field(min_length=1)] | None = None
    sigma_points: str = "ut"
    iterations: Iterations = 12
    first_iterations: Iterations = 60
    deadline: Positive | None = None
    tolerance: NonNegative = 0.01
    backend: Backend = "auto"

    @property
    def steps(self) -> int:
        return self.horizon * (self.stride or 1)

    @model_validator(mode="after")
    def _not_too_long(self) -> "FilterSettings":
        _require_steps(self.steps)
        return self


class FullFilterSettings(FilterSettings, ProblemSettings):
    """All of `sf_config` for `foresee_filter`."""


def with_plain_gp(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Settings from a file of version 1, whose GP had one size, one noise and no safeguards."""
    gp = stored.get("gp", {})
    then = {"inducing_points": 24, "noise": "constant", "safeguards": False}
    return {**stored, "gp": {**then, **gp} if isinstance(gp, Mapping) else gp}


def with_episode_steps(config: dict[str, Any], steps: int) -> dict[str, Any]:
    """For a caller that knows how long an episode is."""
    unsaid = config.get("episode_risk") is not None and config.get("episode_steps") is None
    return config | {"episode_steps": int(steps)} if unsaid else config


def without_hidden_states(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Settings from a file that is older than the estimator and the learned memory."""
    gp = stored.get("gp") or {}
    return {
        "estimator": "none",
        **stored,
        "gp": {"memory": 0, **gp} if isinstance(gp, Mapping) else gp,
    }


def without_adaptation(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Settings from a file that is older than `adaptation`."""
    return {"adaptation": "none", **stored}


def upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
    """An agent's settings from a file of version 1, where `default` meant today's `parametric`."""
    policy = {"policy": "parametric"} if stored.get("policy") == "default" else {}
    return with_plain_gp(stored) | policy


class FullSettings(AgentSettings, ProblemSettings):
    """All of `algo_config` for `foresee`."""


# Keys of the host's MPC files that concern only its solvers, GP code or scripts.
SOLVER_KEYS = frozenset(
    """constraint_tol deque_size eval_batch_size gp_approx gp_model_path inducing_point_selection_method
    initial_rollout_std input_mask kernel learing_rate learning_rate n_ind_points
    normalize_training_data num_epochs num_samples num_test_episodes_per_epoch
    num_train_episodes_per_epoch optimization_itarations optimization_iterations output_dir
    overwrite_saved_data parallel plot_trained_gp prob rand_data_selection
    recalc_inducing_points_at_every_step same_test_initial_state same_train_initial_state
    soft_constraints soft_constraints_params soft_penalty solver sparse_gp target_mask
    terminate_run_on_done terminate_test_on_done terminate_train_on_done test_data_ratio
    train_env_rand_info train_iterations use_RTI use_acados use_ancillary_gain use_full_flat_reference
    use_gpu use_linear_prior use_lqr_gain_and_terminal_cost use_prev_start warmstart""".split()  # noqa: SIM905
)
_HOST_SOLVERS = ("qpoases", "qrqp", "qrsqp", "sqpmethod")  # values of `solver` that our MPCs lack


# Those of its files for `linear_mpsc`, which concern its linear model and its robust set.
MPSC_KEYS = frozenset(
    """cost_function integration_algo learn_terminal_set n_samples n_samples_terminal_set q_lin r_lin
    tau use_terminal_set warmstart""".split()  # noqa: SIM905
)


def without_solver_keys(
    config: Mapping[str, Any], section: type[Section], keys: frozenset[str] = SOLVER_KEYS
) -> dict[str, Any]:
    """`config` less the `keys` that only the host's MPCs know, which get one notice."""
    known = section.model_fields.keys() - (
        {"solver"} if config.get("solver") in _HOST_SOLVERS else set()
    )
    ignored = sorted(config.keys() & keys - known)
    if ignored:
        names = ", ".join(ignored)
        warnings.warn(
            f"ignoring keys that concern only the host's MPC solvers: {names}", stacklevel=2
        )
    return {key: value for key, value in config.items() if key not in ignored}


PRESETS: dict[str, dict[str, Any]] = {
    "foresee": {},
    "foresee_paper": {
        "policy": "paper", "knots": 0, "update": "paper", "iterations": 10,
        "first_iterations": 200, "trust_radius": 0.05, "terminal_cost": False, "smoothness": 0.0,
        "derivatives": "exact", "adaptation": "none",
    },
    "fixed": {"policy": "paper", "knots": 0, "update": "none", "adaptation": "none"},
}  # fmt: skip
