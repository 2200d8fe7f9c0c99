"""Planar reference trajectories, with the shapes and keys of safe-control-gym's `task_info`."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from foresee_agent.config.schema import NonNegative, Number, Positive, Section

Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]


class TaskInfo(Section):
    stabilization_goal: Pair = [0.0, 1.0]
    stabilization_goal_tolerance: NonNegative = 0.0
    trajectory_type: Literal["circle", "square", "figure8"] = "circle"
    num_cycles: Positive = 1.0
    trajectory_plane: Literal["xz", "zx", "xy", "yx", "yz", "zy"] = "zx"
    trajectory_position_offset: Pair = [0.5, 0.0]
    trajectory_scale: Number = -0.5
    # The host reads these for its 3D quadrotor alone.
    proj_point: list[Number] | None = None
    proj_normal: list[Number] | None = None


def trajectory(info: TaskInfo, seconds: float, times: np.ndarray) -> np.ndarray:
    """Rows of (x, ẋ, z, ż)."""
    period = seconds / info.num_cycles
    rate = 2 * np.pi / period
    sin, cos = np.sin(rate * times), np.cos(rate * times)
    if info.trajectory_type == "circle":
        position, velocity = np.array([cos, sin]), rate * np.array([-sin, cos])
    elif info.trajectory_type == "figure8":
        position, velocity = np.array([sin, sin * cos]), rate * np.array([cos, cos**2 - sin**2])
    else:
        corners = np.array([[0.0, 0.0, -1.0, -1.0, 0.0], [0.0, 1.0, 1.0, 0.0, 0.0]])
        side, along = np.divmod(times % period, period / 4)
        side = np.minimum(side.astype(int), 3)
        velocity = np.diff(corners)[:, side] * 4 / period
        position = corners[:, side] + velocity * along
    rows = np.zeros((len(times), 4))
    for i, axis in enumerate(info.trajectory_plane):
        if axis != "y":
            column = 0 if axis == "x" else 2
            rows[:, column] = (
                info.trajectory_position_offset[i] + info.trajectory_scale * position[i]
            )
            rows[:, column + 1] = info.trajectory_scale * velocity[i]
    return rows
