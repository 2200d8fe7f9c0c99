"""What the tasks that fly in the x-z plane share: the state (x, ẋ, z, ż, θ, θ̇), and its weights."""

import numpy as np

from foresee_agent.config.constraint_specs import Box
from foresee_agent.config.schema import vector
from foresee_envs.base import Task
from foresee_envs.quadrotor_body import GROUND


def state_bounds(speed: float) -> Box:
    """The host's, for a limit on each speed in m/s."""
    high = np.array([2.0, speed, 2.0, speed, np.radians(85), np.radians(500)])
    return np.where(np.arange(6) == 2, GROUND, -high), high


class PlanarFlight(Task):
    state_labels = ("x", "x_dot", "z", "z_dot", "theta", "theta_dot")
    state_units = ("m", "m/s", "m", "m/s", "rad", "rad/s")
    position = (0, 2)

    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonals of Q and R."""
        s = self.settings
        Q = vector(s.rew_state_weight, 6, "rew_state_weight")
        return Q, vector(s.rew_act_weight, 2, "rew_act_weight")

    def _held_force(self, mass: float) -> np.ndarray:
        """What a force in x and z, held for one step, adds to the state."""
        return np.kron(np.eye(3, 2), [[self.dt**2 / 2], [self.dt]]) / mass
