"""A quadrotor near the ground, with forces that its prior lacks and that no linear trend can fit."""

from typing import Any

import numpy as np

from foresee_agent.config.merging import merged
from foresee_agent.config.schema import NonNegative, Positive
from foresee_envs.planar_quadrotor import PlanarQuadrotor
from foresee_envs.quadrotor_settings import QuadrotorSettings


class LowSettings(QuadrotorSettings):
    ground_effect: NonNegative = 0.5  # the share that is added to the thrust at height 0
    ground_effect_height: Positive = 0.25  # in m, over which that falls by a factor e
    drag: NonNegative = 0.03  # in N at 1 m/s


class LowQuadrotor(PlanarQuadrotor):
    """Ground effect and quadratic drag, each held through a control step."""

    name = "low_quadrotor"
    Settings = LowSettings
    settings: LowSettings

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        own, wall = super().defaults(), PlanarQuadrotor.defaults()
        return own | {"task_config": merged(wall["task_config"], own["task_config"])}

    def loads(self, thrusts: np.ndarray, force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        s, height, velocity = self.settings, max(self.state[2], 0.0), self.state[[1, 3]]
        lift = 1 + s.ground_effect * np.exp(-height / s.ground_effect_height)
        return thrusts * lift, force - s.drag * np.linalg.norm(velocity) * velocity
