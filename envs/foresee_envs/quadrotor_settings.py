"""The keys of the planar quadrotor's `task_config`: safe-control-gym's, and three of ours."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from foresee_agent.config import limits
from foresee_agent.config.choices import as_the_host_reads
from foresee_agent.config.constraint_specs import ConstraintSpec
from foresee_agent.config.schema import (
    Indices,
    Integer,
    Natural,
    NonNegative,
    Number,
    Positive,
    Section,
    Weights,
)
from foresee_agent.errors import ConfigError
from foresee_envs.base import TaskSettings, only
from foresee_envs.disturbances import DisturbanceSpecs
from foresee_envs.references import TaskInfo

Rate = Annotated[Integer, Field(ge=1, le=limits.PHYSICS_RATE)]


def _in_order(section: type[Section]) -> BeforeValidator:
    """Accept a list for a section, as the host does."""

    def name(value: Any) -> Any:
        names = list(section.model_fields)[: 6 if section is InitialState else 2]
        if isinstance(value, list) and len(value) != len(names):
            raise ConfigError(
                f"expected {len(names)} values ({', '.join(names)}), got {len(value)}"
            )
        return dict(zip(names, value, strict=True)) if isinstance(value, list) else value

    return BeforeValidator(name)


class InitialState(Section):
    init_x: Number = 0.0
    init_x_dot: Number = 0.0
    init_z: Number = 0.0
    init_z_dot: Number = 0.0
    init_theta: Number = 0.0
    init_theta_dot: Number = 0.0


Start = Annotated[InitialState, _in_order(InitialState)]


class Inertia(Section):
    M: Positive = 0.027
    Iyy: Positive = 1.4e-5
    Ixx: Positive = 1.4e-5  # no part in planar flight
    Izz: Positive = 2.17e-5


class Payload(Section):
    """From `step` on, the mass is greater by `fraction`."""

    step: Natural
    fraction: Annotated[Number, Field(gt=-1)]


def _uniform(**ranges: tuple[float, float]) -> dict[str, dict[str, Any]]:
    return {key: {"distrib": "uniform", "low": a, "high": b} for key, (a, b) in ranges.items()}


class QuadrotorSettings(TaskSettings):
    episode_len_sec: Positive = 3.0
    ctrl_freq: Rate = 10
    pyb_freq: Rate = 240

    init_state: Start = InitialState()
    randomized_init: bool = False
    init_state_randomization_info: dict[str, dict[str, Any]] = _uniform(
        init_x=(-0.5, 0.5), init_x_dot=(-0.01, 0.01), init_z=(0.1, 1.5), init_z_dot=(-0.01, 0.01),
        init_theta=(-0.3, 0.3), init_theta_dot=(-0.01, 0.01),
    )  # fmt: skip
    inertial_prop: Annotated[Inertia, _in_order(Inertia)] = Inertia()
    randomized_inertial_prop: bool = False
    inertial_prop_randomization_info: dict[str, dict[str, Any]] = _uniform(
        M=(0.022, 0.032), Iyy=(1.3e-5, 1.5e-5)
    )
    payload: Payload | None = None
    measured: Indices | None = None  # the states that are observed, if not all
    delay: Annotated[Natural, Field(le=limits.DELAY)] = 0

    task: Literal["stabilization", "traj_tracking"] = "stabilization"
    task_info: TaskInfo = TaskInfo()
    cost: Literal["quadratic", "rl_reward"] = "quadratic"
    rew_state_weight: Weights = [10, 1, 10, 1, 1, 1]
    rew_act_weight: Weights = [0.1]
    rew_exponential: bool = True
    info_mse_metric_state_weight: Weights = [1, 0, 1, 0, 0, 0]

    constraints: list[ConstraintSpec] = []
    done_on_violation: bool = False
    done_on_out_of_bound: bool = True
    use_constraint_penalty: bool = False
    constraint_penalty: Number = 1.0
    disturbances: DisturbanceSpecs = DisturbanceSpecs()

    normalized_rl_action_space: bool = False
    norm_act_scale: Positive = 0.1
    obs_goal_horizon: Annotated[Natural, Field(le=limits.HORIZON)] = 0

    # Accepted at the one value that describes this env, so that the host's files serve.
    quad_type: Annotated[
        int, only(2), BeforeValidator(lambda v: as_the_host_reads(v, "quad_type"))
    ] = 2
    physics: Annotated[str, only("pyb")] = "pyb"
    adversary_disturbance: Annotated[None, only(None)] = None
    adversary_disturbance_offset: Number = 0.0
    adversary_disturbance_scale: NonNegative = 0.01
