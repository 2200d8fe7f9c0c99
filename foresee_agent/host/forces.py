"""What a `dynamics` disturbance does to the host's cartpole and quadrotors.

Their CasADi priors have no place for the force, so its effect is derived here, with the prior's
own masses.
"""

from typing import Any

import casadi as ca
import numpy as np

from foresee_agent.host.noise import declared_noise
from foresee_agent.problem.casadi.to_jax import Converted, from_casadi, rk4


def read_push(env: Any) -> Converted | None:
    """(x, u) to the mean and covariance that the declared force adds to the next state.

    None if there is no such force, or if the env is a user's own, whose forces may act anyhow.
    """
    noise, effect = declared_noise(env, "dynamics"), _EFFECTS.get(getattr(env, "NAME", ""))
    if effect is None or not np.any(noise):
        return None
    model = env.symbolic
    x, u = ca.MX.sym("x", model.nx), ca.MX.sym("u", model.nu)
    force, start = ca.MX.sym("force", len(noise.mean)), ca.MX.sym("start", model.nx)
    rates = model.fc_func(x, u) + effect(env, x, force, start)
    step = rk4(ca.Function("pushed", [x, ca.vertcat(u, force, start)], [rates]), model.dt)
    following = step(x, ca.vertcat(u, force, x))
    pushed = ca.Function("pushed", [x, u, force], [following, ca.jacobian(following, force)])
    mean, gain = pushed(x, u, noise.mean)
    shift = mean - pushed(x, u, 0 * noise.mean)[0]
    return from_casadi(
        ca.Function("push", [x, u], [shift, gain @ ca.diag(noise.variance) @ gain.T])
    )


def _on_pole(env: Any, x: ca.MX, force: ca.MX, start: ca.MX) -> ca.MX:
    """The rates that a force (in x and z) at the middle of the pole adds, by Lagrange's equations."""
    model, sin, cos = env.symbolic, ca.sin(x[2]), ca.cos(x[2])
    mass, length = model.pole_mass, model.pole_length
    along, coupling, about = mass + model.cart_mass, mass * length * cos, 4 / 3 * mass * length**2
    push, torque = force[0], length * (cos * force[0] - sin * force[1])
    rates = ca.vertcat(0, about * push - coupling * torque, 0, along * torque - coupling * push)
    return rates / (along * about - coupling**2)


def _on_quadrotor(env: Any, x: ca.MX, force: ca.MX, start: ca.MX) -> ca.MX:
    """The rates that a force in the world's frame adds."""
    model, axes = env.symbolic, force.numel()
    linear = ca.vec(ca.horzcat(ca.MX.zeros(axes), force / model.quad_mass).T)
    angles = model.nx - 2 * axes
    if env.PHYSICS != "pyb" or angles != {2: 2, 3: 6}.get(axes):
        return ca.vertcat(linear, ca.MX.zeros(angles))
    # With plain physics the force stays where the control step began, and so gains a lever.
    # Each physics step uses the lever at its own start, which shortens it on average.
    share = 1 - 1 / env.PYB_STEPS_PER_CTRL
    lever = share * (start - x)[: 2 * axes : 2]
    if axes == 2:
        return ca.vertcat(linear, 0, (lever[1] * force[0] - lever[0] * force[1]) / model.quad_Iyy)
    torque = ca.cross(lever, force)
    for axis in (2, 1, 0):  # into the body's frame: undo the yaw, the pitch and the roll
        unit, angle = ca.DM(np.eye(3)[axis]), x[6 + axis]
        turned = ca.cross(unit, torque)
        torque += (1 - ca.cos(angle)) * ca.cross(unit, turned) - ca.sin(angle) * turned
    inertia = ca.DM([model.quad_Ixx, model.quad_Iyy, model.quad_Izz])
    return ca.vertcat(linear, ca.MX.zeros(3), torque / inertia)


_EFFECTS = {"cartpole": _on_pole, "quadrotor": _on_quadrotor}
