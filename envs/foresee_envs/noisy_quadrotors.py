"""The wall study with noise that depends on the input, or on the state."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from foresee_agent.config.merging import merged
from foresee_agent.config.schema import NonNegative, Positive, Section
from foresee_envs.planar_quadrotor import PlanarQuadrotor
from foresee_envs.quadrotor_settings import QuadrotorSettings
from foresee_envs.references import Pair


class _NoisySettings(QuadrotorSettings):
    declare_noise: bool = True  # in the prior; if not, it has to be learned


class _Noisy(PlanarQuadrotor):
    settings: _NoisySettings

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        own, wall = super().defaults(), PlanarQuadrotor.defaults()
        return own | {"task_config": merged(wall["task_config"], own["task_config"])}

    def dynamics(self, prior_prop: Mapping[str, float] | None) -> ca.Function:
        if not self.settings.declare_noise:
            return super().dynamics(prior_prop)
        x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
        mean = super().dynamics(prior_prop)(x, u)
        root = self.noise_root(x, u, mean, prior_prop)
        return ca.Function(self.name, [x, u], [mean, ca.densify(root @ root.T)])

    def noise_root(
        self, x: ca.SX, u: ca.SX, mean: ca.SX, prior_prop: Mapping[str, float] | None
    ) -> ca.SX:
        """What each unit normal draw adds to the next state."""
        raise NotImplementedError


class ShakySettings(_NoisySettings):
    thrust_error: NonNegative = 0.15


class ShakyQuadrotor(_Noisy):
    """At each step both thrusts err by one random share of themselves."""

    name = "shaky_quadrotor"
    Settings = ShakySettings
    settings: ShakySettings

    def noise_root(
        self, x: ca.SX, u: ca.SX, mean: ca.SX, prior_prop: Mapping[str, float] | None
    ) -> ca.SX:
        return self.settings.thrust_error * ca.jtimes(mean, u, u)

    def loads(self, thrusts: np.ndarray, force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return thrusts * self.np_random.normal(1.0, self.settings.thrust_error), force


class Turbulence(Section):
    centre: Pair = [-0.5, 0.55]
    radius: Positive = 0.2
    peak: NonNegative = 0.08
    calm: NonNegative = 0.002

    def strength(self, x: Any, exp: Any) -> Any:
        """The standard deviation of the force along each axis, in N."""
        squared = (x[0] - self.centre[0]) ** 2 + (x[2] - self.centre[1]) ** 2
        return self.calm + self.peak * exp(-squared / (2 * self.radius**2))


class TurbulentSettings(_NoisySettings):
    turbulence: Turbulence = Turbulence()


class TurbulentQuadrotor(_Noisy):
    """The straight way to the goal crosses a patch of gusts beside the wall."""

    name = "turbulent_quadrotor"
    Settings = TurbulentSettings
    settings: TurbulentSettings

    def noise_root(
        self, x: ca.SX, u: ca.SX, mean: ca.SX, prior_prop: Mapping[str, float] | None
    ) -> ca.SX:
        return self.settings.turbulence.strength(x, ca.exp) * ca.DM(self.by_force(prior_prop))

    def loads(self, thrusts: np.ndarray, force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        strength = self.settings.turbulence.strength(self.state, np.exp)
        return thrusts, force + self.np_random.normal(0.0, strength, 2)
