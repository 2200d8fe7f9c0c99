"""Geometric control of a planar quadrotor: state (x, ẋ, z, ż, θ, θ̇), input two thrusts."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.errors import ConfigError
from foresee_agent.policies.base import Context, Parameters
from foresee_agent.problem.constraints import Linear
from foresee_agent.problem.problem import Problem
from foresee_agent.targets.regulator import Regulator


def _require_planar(problem: Problem) -> None:
    if (problem.n, problem.m) != (6, 2):
        sizes = f"{problem.n} states and {problem.m} inputs"
        raise ConfigError(f"the geometric policy needs a planar quadrotor, not {sizes}", "policy")


def _motors(force: Array, x: Array, tilt_gain: Array, rate_gain: Array) -> Array:
    """Thrusts that point the body along `force` and give its share along the body's axis."""
    thrust = force[0] * jnp.sin(x[4]) + force[1] * jnp.cos(x[4])
    difference = tilt_gain * (jnp.arctan2(force[0], force[1]) - x[4]) - rate_gain * x[5]
    return (thrust + difference * np.array([-1.0, 1.0])) / 2


class PaperGeometric(eqx.Module):
    """The paper's policy, in newtons, with its three tuned gains and its stated mass and inertia."""

    parameters: Parameters
    normals: np.ndarray  # (walls, 2): the walls are normals p <= offsets
    offsets: np.ndarray
    weight: np.ndarray
    attitude: np.ndarray

    def __init__(self, problem: Problem, mass: float, inertia: float, arm: float) -> None:
        _require_planar(problem)
        self.parameters = Parameters(
            [0.07, 0.02, 0.0], scale=0.07, lower=0.0, upper=2.0, names=["k_x", "k_v", "k_rx"]
        )
        self.normals, self.offsets = walls_of(problem)
        self.weight = np.array([0.0, 9.8 * mass])
        self.attitude = np.array([60.0, 10.0]) * inertia / arm

    def __call__(self, theta: Array, x: Array, context: Context) -> Array:
        error = x - context.reference
        # The paper's tanh(0.01 / gap) changes sign at the wall; this stays at its peak beyond it.
        push = jnp.tanh(0.01 / jnp.maximum(self.offsets - self.normals @ x[0:3:2], 1e-3))
        away = -self.normals / jnp.linalg.norm(self.normals, axis=1, keepdims=True)
        force = -theta[0] * error[0:3:2] - theta[1] * error[1:4:2] + theta[2] * push @ away
        return _motors(force + self.weight, x, *jnp.asarray(self.attitude))


def walls_of(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The one-sided linear constraints on position alone. Two-sided ones bound the state."""
    walls = [np.zeros((0, 3))]
    for c in problem.constraints:
        if c.on == "state" and isinstance(c.function, Linear):
            A = c.function.matrix
            on_position = A.any(axis=1) & ~A[:, [1, 3, 4, 5]].any(axis=1)
            for sign, bound, other in ((1, c.upper, c.lower), (-1, c.lower, c.upper)):
                rows = on_position & np.isfinite(bound) & np.isinf(other)
                walls.append(sign * np.c_[A[rows][:, [0, 2]], bound[rows]])
    table = np.vstack(walls)
    return table[:, :2], table[:, 2]


def _matching_gains(regulator: Regulator) -> np.ndarray:
    K = regulator.gain(regulator.nominal)
    total, difference = K[0] + K[1], K[1] - K[0]
    with np.errstate(all="ignore"):
        sideways = difference[:2] / difference[4] * regulator.at.input.sum()
    return np.r_[sideways, total[2:4], difference[4:]]


class Geometric(eqx.Module):
    """The richer policy: six gains, x and z apart and the attitude's too.

    Its hover thrust is the model's trim, and its nominal gains are those at which it agrees with
    the model's LQR near hover. It is told no mass or inertia.
    """

    parameters: Parameters
    trim: np.ndarray
    knots: ClassVar[int] = 5

    def __init__(self, problem: Problem, regulator: Regulator) -> None:
        _require_planar(problem)
        self.trim, gains = regulator.at.input, _matching_gains(regulator)
        if not (gains > 0).all():  # poor data can spoil a learned model's Jacobian
            gains = _matching_gains(Regulator(problem, problem.dynamics, regulator.horizon))
        if not (gains > 0).all():
            message = "the geometric policy needs a model that hovers, and weights on x and z"
            raise ConfigError(message, "policy")
        names = ["kp_x", "kd_x", "kp_z", "kd_z", "kp_theta", "kd_theta"]
        self.parameters = Parameters(
            gains, lower=gains / 10, upper=gains * 10, names=names, log=True
        )

    def __call__(self, theta: Array, x: Array, context: Context) -> Array:
        hover = self.trim.sum()
        force = -(theta[:4] * (x - context.reference)[:4]).reshape(2, 2).sum(axis=1)
        lift = hover + force[1]
        thrust = force[0] * jnp.sin(x[4]) + lift * jnp.cos(x[4])
        tilt = jnp.arctan2(force[0], hover)  # not the lift: a downward one would turn the body over
        difference = theta[4] * (tilt - x[4]) - theta[5] * x[5]
        return self.trim + (thrust - hover + difference * np.array([-1.0, 1.0])) / 2
