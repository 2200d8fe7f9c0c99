"""Planned inputs: on top of any feedback, for authority over constraints, or on their own."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.policies.base import Context, Parameters, Policy
from foresee_agent.targets.regulator import Regulator


def knot_steps(horizon: int, count: int) -> np.ndarray:
    """Steps from 0 to horizon - 1 that crowd toward now, where the plan is acted on."""
    count = min(count, horizon)
    steps = np.round(np.geomspace(1, horizon, count)).astype(int) - 1
    return np.maximum(steps, np.arange(count))


class FeedForward(eqx.Module):
    """u = feedback + an offset that is linear between knots.

    With an offset to spend, the tuner can keep the input within its bounds as a chance constraint,
    instead of letting it saturate where there is no gradient.
    """

    feedback: Policy
    parameters: Parameters
    basis: np.ndarray  # (horizon, knots)
    shift: np.ndarray  # moves the tuner's coordinates one step on
    split: int = eqx.field(static=True)

    def __init__(self, feedback: Policy, regulator: Regulator, knots: int) -> None:
        problem, horizon = regulator.problem, regulator.horizon
        steps = knot_steps(horizon, knots)
        self.feedback, units = feedback, np.eye(len(steps))
        self.basis = np.stack(
            [np.interp(np.arange(horizon), steps, unit) for unit in units], axis=1
        )
        size = len(steps) * problem.m
        offsets = Parameters(
            np.zeros(size),
            scale=np.tile(regulator.span, len(steps)),
            names=[f"u{i}[{step}]" for step in steps for i in range(problem.m)],
        )
        parts = [feedback.parameters, offsets]
        fields = ("initial", "scale", "lower", "upper", "names", "log")
        joined = {key: [v for part in parts for v in getattr(part, key)] for key in fields}
        self.parameters = Parameters(**joined)
        self.split = len(self.parameters.names) - size
        self.shift = np.eye(self.split + size)
        later = self.basis[np.minimum(steps + 1, horizon - 1)]
        self.shift[self.split :, self.split :] = np.kron(later, np.eye(problem.m))

    def __call__(self, theta: Array, x: Array, context: Context) -> Array:
        knots = theta[self.split :].reshape(self.basis.shape[1], -1)
        offset = jnp.asarray(self.basis)[context.step] @ knots
        return offset + self.feedback(theta[: self.split], x, context)

    def margins(self, theta: Array, x: Array, context: Context) -> Array:
        margins = getattr(self.feedback, "margins", None)
        return jnp.zeros(0) if margins is None else margins(theta[: self.split], x, context)


class OpenLoop(eqx.Module):
    """The parameters are the inputs themselves, step by step."""

    parameters: Parameters
    inputs: int = eqx.field(static=True)

    def __init__(self, regulator: Regulator) -> None:
        problem, horizon = regulator.problem, regulator.horizon
        lower, upper, scale, initial = (
            np.tile(part, horizon)
            for part in (
                *problem.input_bounds,
                regulator.span,
                np.clip(regulator.at.input, *problem.input_bounds),
            )
        )
        names = [f"u{i}[{step}]" for step in range(horizon) for i in range(problem.m)]
        self.parameters = Parameters(initial, scale=scale, lower=lower, upper=upper, names=names)
        self.inputs = problem.m

    def __call__(self, theta: Array, x: Array, context: Context) -> Array:
        return theta.reshape(-1, self.inputs)[context.step]
