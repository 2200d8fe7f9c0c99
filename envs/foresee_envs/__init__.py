"""The tasks, as Gymnasium envs. Importing this package registers them."""

import gymnasium as gym

from foresee_agent.host.registry import register_task
from foresee_envs.base import Task
from foresee_envs.benchmark_2d import Benchmark2D
from foresee_envs.figure_eight import FigureEight
from foresee_envs.leader_follower import LeaderFollower
from foresee_envs.low_quadrotor import LowQuadrotor
from foresee_envs.noisy_quadrotors import ShakyQuadrotor, TurbulentQuadrotor
from foresee_envs.planar_quadrotor import PlanarQuadrotor
from foresee_envs.unicycle import Unicycle

__all__ = [
    "Benchmark2D",
    "FigureEight",
    "LeaderFollower",
    "LowQuadrotor",
    "PlanarQuadrotor",
    "ShakyQuadrotor",
    "TurbulentQuadrotor",
    "Unicycle",
]

TASKS: dict[str, type[Task]] = {
    task.name: task
    for task in (
        PlanarQuadrotor,
        ShakyQuadrotor,
        TurbulentQuadrotor,
        LowQuadrotor,
        FigureEight,
        Unicycle,
        LeaderFollower,
        Benchmark2D,
    )
}

for _task in TASKS.values():
    if (_id := f"Foresee/{_task.__name__}-v0") not in gym.registry:
        gym.register(_id, entry_point=f"{_task.__module__}:{_task.__name__}")
    register_task(_task)
