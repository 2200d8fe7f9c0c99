"""RealAIGym's acrobot and pendubot as a Problem, and an Agent in the form that its simulator calls.

The parameters are those in its rules: design C.1, model 1.1, of DFKI's Underactuated Robotics Lab.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent import Agent, Constraint, Problem, discretise

JOINTS = {"acrobot": 1, "pendubot": 0}  # the one with the motor
MASSES = 0.5234602302310271, 0.6255677234174437
LENGTHS = 0.2, 0.3
CENTRES = 0.2, 0.25569305436052964  # of mass, from each link's joint
INERTIAS = 0.031887199591513114, 0.05086984812807257  # about those joints
GRAVITY, TORQUE = 9.81, 6.0
STEP = 0.002  # the simulator's
UPRIGHT = np.pi, 0.0, 0.0, 0.0
_HELD = 5  # of the simulator's steps in one of the agent's
# Standard deviations of what is observed. The rules add noise to the speeds alone, so those are
# hardly believed, and the estimator takes them from the angles.
_SENSORS = 3e-5, 3e-5, 1.0, 1.0, 1e-4
_TORQUE_SD = 0.2  # N m on each joint in each step, for all that the model lacks


def accelerations(x: Any, torques: Any) -> Any:
    """Of the two angles: the first link's from hanging, and the second's from the first."""
    (q1, q2, v1, v2), coupling = x[:4], MASSES[1] * LENGTHS[0] * CENTRES[1]
    cos, sin = coupling * jnp.cos(q2), coupling * jnp.sin(q2)
    first = sum(INERTIAS) + MASSES[1] * LENGTHS[0] ** 2 + 2 * cos
    mixed, second = INERTIAS[1] + cos, INERTIAS[1]
    inner = GRAVITY * (MASSES[0] * CENTRES[0] + MASSES[1] * LENGTHS[0]) * jnp.sin(q1)
    outer = GRAVITY * MASSES[1] * CENTRES[1] * jnp.sin(q1 + q2)
    a = torques[0] + sin * v2 * (2 * v1 + v2) - inner - outer
    b = torques[1] - sin * v1**2 - outer
    return jnp.array([second * a - mixed * b, first * b - mixed * a]) / (first * second - mixed**2)


def problem(robot: str, Q: Any, R: Any, noisy: bool) -> Problem:
    """The fifth state is the motor's torque, and the input is its rate, so that it never jumps."""
    motor, dt = np.eye(2)[JOINTS[robot]], _HELD * STEP

    def rates(x: Array, u: Array) -> Array:
        return jnp.concatenate([x[2:4], accelerations(x, motor * x[4]), u])

    step = discretise(rates, dt)

    def shaken(x: Array, u: Array) -> tuple[Array, Array]:
        by_torque = _TORQUE_SD * jax.jacfwd(accelerations, 1)(x, jnp.zeros(2))
        root = jnp.concatenate([by_torque * dt**2 / 2, by_torque * dt, jnp.zeros((1, 2))])
        return step(x, u), root @ root.T

    return Problem(
        shaken if noisy else step,
        dt=dt,
        reference=[*UPRIGHT, 0.0],
        Q=Q,
        R=R,
        angles=[0, 1],
        input_bounds=([-2 * TORQUE / dt], [2 * TORQUE / dt]),
        constraints=[] if noisy else [Constraint.linear(np.eye(5)[4], -TORQUE, TORQUE)],
        observation_cov=noisy * np.square(_SENSORS),
    )


class Adapter:
    """It has the methods of RealAIGym's AbstractController that the boards call."""

    def __init__(self, robot: str, agent: Agent) -> None:
        self.agent, self._motor = agent, np.eye(2)[JOINTS[robot]]
        self.init()

    def init(self) -> None:
        self.agent.reset()
        self._count, self._time, self._torque, self._rate = 0, -STEP, 0.0, 0.0

    def get_control_output(self, x: Any, t: float) -> np.ndarray:
        if t - self._time > 1.5 * STEP:  # it was switched off, and the robot is elsewhere
            self.init()
        if self._count % _HELD == 0:
            self._rate = self.agent.select_action([*x, self._torque])[0]
        before, self._count, self._time = self._torque, self._count + 1, t
        self._torque = min(max(before + STEP * self._rate, -TORQUE), TORQUE)
        return self._motor * (before + self._torque) / 2

    reset = reset_ = init_ = init
    get_control_output_ = get_control_output
