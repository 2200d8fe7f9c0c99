"""Points about z = (x, u), and the gradients and curvatures that values at them give.

The states are moved one by one, and the inputs along the directions in which they vary together.
Two motors that always push alike must not be probed apart, where the vehicle would tumble.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, dot, finite, positive_part
from foresee_agent.backends.precision import tolerance
from foresee_agent.config.constraint_specs import Box

# In float64 and in float32, a secant shorter than this share of its coordinate is lost in rounding.
_RESOLVED = 1e-7, 1e-4
_LEAST_SHARE = 1e-3  # of its width; a secant that the bounds make shorter is left out


class Stencil(NamedTuple):
    """The points z + nearᵢ and z + farᵢ along each direction, and the corners z + nearᵢ + nearⱼ.

    A rise is a value at one of them, less that at z. The points are in the last axis.
    """

    near: Array
    far: Array
    mixing: Array  # (m, m), whose columns are the inputs' directions
    unmixing: Array  # its inverse

    def offsets(self) -> Array:
        ways = self.along(jnp.eye(len(self.near))).T
        return jnp.concatenate([self.near[:, None] * ways, self.far[:, None] * ways])

    def corners(self) -> Array:
        near, (i, j) = self.offsets()[: len(self.near)], np.triu_indices(len(self.near), 1)
        return near[i] + near[j]

    def along(self, gradients: Array) -> Array:
        """Gradients in z, as derivatives along the directions."""
        return _mixed(gradients, self.mixing)

    def in_z(self, gradients: Array) -> Array:
        return _mixed(finite(gradients), self.unmixing)

    def secants(self, rises: Array) -> Array:
        """The derivative of the parabola along each direction."""
        (near, far), gap = jnp.split(rises, 2, -1), self.far - self.near
        return near * (self.far / self.near / gap) - far * (self.near / self.far / gap)

    def curvatures(self, rises: Array) -> Array:
        """The curvature along each direction."""
        near, far = jnp.split(rises, 2, -1)
        return finite(2 * (far / self.far - near / self.near) / (self.far - self.near))

    def convexity(self, rises: Array, at_corners: Array) -> Array:
        """The positive part of the curvature, between the directions."""
        size = len(self.near)
        index = np.zeros((size, size), int)
        index[np.triu_indices(size, 1)] = np.arange(len(at_corners))
        mixed = at_corners[index + index.T] - rises[:size, None] - rises[:size]
        mixed = finite(mixed / self.near[:, None] / self.near)
        return positive_part(jnp.where(np.eye(size) > 0, self.curvatures(rises), mixed))


def _mixed(table: Array, matrix: Array) -> Array:
    """`table`, with the inputs' part of its last axis multiplied by `matrix`."""
    if (m := len(matrix)) == 1:
        return table
    return jnp.concatenate([table[..., :-m], dot(table[..., None, -m:], matrix)[..., 0, :]], -1)


def spanning(z: Array, states: Array, inputs: Array, bounds: Box) -> Stencil:
    """For the squared widths `states` and the like matrix `inputs`, which is split as L D Lᵀ.

    It goes both ways along a direction, or twice the one way beside an input's bound.
    """
    n, m = len(states), len(inputs)
    eye, columns, variances = np.eye(m), [], []
    unmixing = jnp.asarray(eye)
    for j in range(m):
        below = jnp.where(np.arange(m) > j, finite(inputs[j] / inputs[j, j]), 0.0)
        columns.append(eye[j] + below)
        variances.append(inputs[j, j])
        inputs = inputs - below[:, None] * inputs[j]
        unmixing = unmixing - below[:, None] * unmixing[j]
    mixing = jnp.stack(columns, axis=1)
    width = jnp.sqrt(jnp.maximum(jnp.concatenate([states, jnp.stack(variances)]), 0.0))
    width = jnp.where(width > tolerance(*_RESOLVED) * jnp.abs(z), width, 0.0)

    def reach(way: Array) -> Array:
        slack = jnp.where(way > 0, (bounds[1] - z[n:])[:, None], (z[n:] - bounds[0])[:, None])
        # Two directions are added in the mixed points, so each gets half of the slack.
        allowed = jnp.where(way != 0, slack / (jnp.abs(way) + TINY), jnp.inf).min(axis=0) / min(
            m, 2
        )
        return jnp.concatenate([jnp.full(n, jnp.inf), allowed])

    above, below = reach(mixing), reach(-mixing)
    way, most = jnp.where(above >= below, 1.0, -1.0), jnp.maximum(above, below)
    both = jnp.minimum(above, below) >= jnp.minimum(width, most) / 2
    near = way * jnp.minimum(width, jnp.where(both, jnp.minimum(above, below), most / 2))
    # Two inputs that are both at a bound, but for rounding, can go neither way together.
    near = jnp.where(jnp.abs(near) > _LEAST_SHARE * width, near, 0.0)
    return Stencil(near, jnp.where(both, -near, 2 * near), mixing, unmixing)
