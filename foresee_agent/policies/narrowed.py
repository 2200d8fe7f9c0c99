"""A policy inside a lifted problem, of whose longer state it sees only its own part."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.policies.base import Context, Parameters, Policy


class Narrowed(eqx.Module):
    policy: Policy
    n: int = eqx.field(static=True)

    @property
    def parameters(self) -> Parameters:
        return self.policy.parameters

    def __call__(self, theta: Array, x: Array, context: Context) -> Array:
        return self.policy(theta, *self._own(x, context))

    def margins(self, theta: Array, x: Array, context: Context) -> Array:
        margins = getattr(self.policy, "margins", None)
        return jnp.zeros(0) if margins is None else margins(theta, *self._own(x, context))

    def _own(self, x: Array, context: Context) -> tuple[Array, Context]:
        return x[: self.n], context._replace(reference=context.reference[: self.n])
