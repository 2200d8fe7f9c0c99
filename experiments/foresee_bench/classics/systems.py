"""Six textbook systems. Units are SI, except in the reactor, which has none."""

import casadi as ca
import gymnasium as gym
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent import Constraint, Problem, discretise
from foresee_bench.classics.model_env import as_task, checked

GRAVITY = 9.81
Task = tuple[gym.Env, Problem]


def _pendulum(x: Array, u: Array) -> Array:
    mass, length, friction = 0.5, 0.6, 0.02
    torque = mass * GRAVITY * length * jnp.sin(x[0]) - friction * x[1] + u[0]
    return jnp.stack([x[1], torque / (mass * length**2)])


def pendulum(steps: int = 60) -> Task:
    """Swing up from hanging, with half the torque that would hold the rod level."""
    problem = Problem(
        discretise(_pendulum, 0.08),
        dt=0.08,
        reference=[0.0, 0.0],
        input_bounds=([-1.5], [1.5]),
        input_reference=[0.0],
        Q=[1.0, 0.02],
        R=0.05,
        angles=[0],
    )
    states = "angle from upright (rad)", "rate (rad/s)"
    return as_task(problem, steps, start=[3.0, 0.0], states=states, inputs=["torque (N m)"])


def _mountain_car(x: Array, u: Array) -> Array:
    # Along the road, whose height at a distance s from the valley's floor is -cos(s) / 2.
    return jnp.stack([x[1], u[0] - GRAVITY * jnp.sin(x[0]) / 2 - 0.05 * x[1]])


def mountain_car(steps: int = 55) -> Task:
    """Park on a summit that is too steep to drive straight up, without backing too far."""
    problem = Problem(
        discretise(_mountain_car, 0.15),
        dt=0.15,
        reference=[np.pi, 0.0],
        input_bounds=([-2.5], [2.5]),
        input_reference=[0.0],
        Q=[1.0, 0.05],
        R=0.02,
        constraints=[Constraint.linear([1.0, 0.0], lower=-1.5)],
    )
    states = "distance (m)", "speed (m/s)"
    return as_task(problem, steps, start=[0.0, 0.0], states=states, inputs=["drive (m/s²)"])


_DAMKOHLER, _ACTIVATION, _HEAT, _COOLING = 0.072, 20.0, 8.0, 0.3


def _reactor(x: Array, u: Array) -> Array:
    conversion, temperature = x
    rate = _DAMKOHLER * (1 - conversion) * jnp.exp(temperature / (1 + temperature / _ACTIVATION))
    warming = _HEAT * rate - temperature - _COOLING * (temperature - u[0])
    return jnp.stack([rate - conversion, warming])


def reactor(steps: int = 40) -> Task:
    """Take a stirred tank with an exothermic reaction from its cold steady state to an unstable
    one, under a limit on its temperature."""
    conversion = 0.5  # at which the rate constant must be 1, and that fixes the temperature
    temperature = 1 / (1 / np.log(1 / _DAMKOHLER) - 1 / _ACTIVATION)
    coolant = temperature + (temperature - _HEAT * conversion) / _COOLING
    problem = Problem(
        discretise(_reactor, 0.15, substeps=2),
        dt=0.15,
        reference=[conversion, temperature],
        input_bounds=([-4.0], [4.0]),
        input_reference=[coolant],
        Q=[50.0, 0.2],
        R=0.01,
        constraints=[Constraint.linear([0.0, 1.0], upper=3.2)],
        state_bounds=([0.0, -2.0], [1.0, 7.0]),
    )
    states = "conversion", "temperature"
    return as_task(problem, steps, start=[0.144, 0.886], states=states, inputs=["coolant"])


_WHEELBASE = 2.6


def _car(x: Array, u: Array) -> Array:
    heading, speed = x[2:]
    turning = speed * jnp.tan(u[1]) / _WHEELBASE
    return jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turning, u[0]])


def _sideways_acceleration(v: Array) -> Array:
    return v[3] * _car(v[:4], v[4:])[2]


def car(steps: int = 60) -> Task:
    """A kinematic bicycle follows a slalom whose bends ask for more grip than it has."""
    dt, pace, amplitude, wavenumber = 0.1, 10.0, 2.0, 2 * np.pi / 40
    along = pace * dt * np.arange(checked(steps) + 30)  # so that a horizon sees road to the end
    across = amplitude * np.sin(wavenumber * along)
    slope = amplitude * wavenumber * np.cos(wavenumber * along)
    path = np.column_stack([along, across, np.arctan(slope), pace * np.hypot(1, slope)])
    problem = Problem(
        discretise(_car, dt),
        dt=dt,
        reference=path,
        input_bounds=([-4.0, -0.5], [2.0, 0.5]),
        input_reference=[0.0, 0.0],
        Q=[1.0, 1.0, 1.0, 0.1],
        R=[0.05, 1.0],
        constraints=[Constraint(_sideways_acceleration, -4.0, 4.0, on="input_and_state")],
    )
    return as_task(
        problem,
        steps,
        start=[0.0, -1.0, 0.0, pace],
        states=["x (m)", "y (m)", "heading (rad)", "speed (m/s)"],
        inputs=["acceleration (m/s²)", "steering (rad)"],
        position=(0, 1),
    )


def _cart_pole(x: Array, u: Array) -> Array:
    cart, bob, length = 1.2, 0.3, 0.7
    sin, cos = jnp.sin(x[2]), jnp.cos(x[2])
    forward = (u[0] + bob * sin * (length * x[3] ** 2 - GRAVITY * cos)) / (cart + bob * sin**2)
    return jnp.stack([x[1], forward, x[3], (GRAVITY * sin - forward * cos) / length])


def cart_pole(steps: int = 80) -> Task:
    """Carry an upright pole toward a goal at 1.5 m, on a track that ends at 1 m."""
    problem = Problem(
        discretise(_cart_pole, 0.05),
        dt=0.05,
        reference=[1.5, 0.0, 0.0, 0.0],
        input_bounds=([-12.0], [12.0]),
        input_reference=[0.0],
        Q=[2.0, 0.2, 2.0, 0.1],
        R=0.01,
        constraints=[Constraint.linear(np.eye(4)[[0, 2]], [-1.0, -0.3], [1.0, 0.3])],
    )
    return as_task(
        problem,
        steps,
        start=[0.0, 0.0, 0.0, 0.0],
        states=["position (m)", "speed (m/s)", "angle (rad)", "rate (rad/s)"],
        inputs=["force (N)"],
        position=(0, 2),
    )


def _arm() -> tuple[ca.Function, ca.Function]:
    """Its equations, and the torques that hold it still. Each link has its mass at its far end."""
    (m1, m2), (l1, l2) = (1.5, 1.0), (0.5, 0.4)
    q, rate, torque = (ca.MX.sym(name, 2) for name in ("q", "rate", "torque"))
    outer, coupling = m2 * l2**2, m2 * l1 * l2 * ca.cos(q[1])
    inertia = ca.blockcat(
        [[(m1 + m2) * l1**2 + outer + 2 * coupling, outer + coupling], [outer + coupling, outer]]
    )
    spin = ca.vertcat(-rate[1] * (2 * rate[0] + rate[1]), rate[0] ** 2)
    energy = GRAVITY * ((m1 + m2) * l1 * ca.sin(q[0]) + m2 * l2 * ca.sin(q[0] + q[1]))
    weight = ca.gradient(energy, q)
    acceleration = ca.solve(inertia, torque - m2 * l1 * l2 * ca.sin(q[1]) * spin - weight)
    ode = ca.Function("arm", [ca.vertcat(q, rate), torque], [ca.vertcat(rate, acceleration)])
    return ode, ca.Function("holding", [q], [weight])


def arm(steps: int = 50) -> Task:
    """Raise a two-link arm against gravity, under limits on its joints' speeds."""
    (ode, holding), pose = _arm(), [1.0, 0.8]
    problem = Problem(
        discretise(ode, 0.05),
        dt=0.05,
        reference=[*pose, 0.0, 0.0],
        input_bounds=([-25.0, -10.0], [25.0, 10.0]),
        input_reference=holding(pose).full().ravel(),
        Q=[10.0, 10.0, 0.1, 0.1],
        R=0.002,
        constraints=[Constraint.linear(np.eye(4)[2:], -2.0, 2.0)],
    )
    return as_task(
        problem,
        steps,
        start=[-np.pi / 2, 0.0, 0.0, 0.0],
        states=["shoulder (rad)", "elbow (rad)", "shoulder rate (rad/s)", "elbow rate (rad/s)"],
        inputs=["shoulder torque (N m)", "elbow torque (N m)"],
        position=(0, 1),
    )
