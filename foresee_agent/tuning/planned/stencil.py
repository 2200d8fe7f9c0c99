"""Points about z = (x, u), and the slopes and curvatures that values at them give.

The states are moved one by one, and the inputs along the directions in which they vary together.
Two motors that always push alike must not be probed apart, where the vehicle would tumble.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.config.constraint_specs import Box
from foresee_agent.tuning.planned.algebra import TINY, dot, finite, positive_part

_RESOLVED = 1e-7  # a chord shorter than this share of its coordinate is lost in rounding


class Stencil(NamedTuple):
    """z itself, z + nearᵢ and z + farᵢ along each direction, and z + nearᵢ + nearⱼ."""

    near: Array
    far: Array
    mixing: Array  # (m, m), whose columns are the inputs' directions
    unmixing: Array  # its inverse

    def offsets(self) -> Array:
        eye = np.eye(len(self.near))
        i, j = np.triu_indices(len(eye), 1)
        near = np.vstack([0 * eye[:1], eye, 0 * eye, eye[i] + eye[j]])
        far = np.vstack([0 * eye[:1], 0 * eye, eye, 0 * eye[i]])
        return _mixed(near * self.near + far * self.far, self.mixing.T)

    def along(self, slopes: Array) -> Array:
        """Slopes in z, as slopes along the directions."""
        return _mixed(slopes, self.mixing)

    def in_z(self, slopes: Array) -> Array:
        return _mixed(finite(slopes), self.unmixing)

    def chords(self, values: Array) -> Array:
        """The slope of the parabola along each direction. The points are in the last axis."""
        near, far = self._rises(values)
        return (near * self.far - far * self.near) / (self.far - self.near)

    def slope(self, values: Array) -> Array:
        return self.in_z(self.chords(values))

    def convexity(self, values: Array) -> Array:
        """The positive part of the curvature in z."""
        size, (near, far) = len(self.near), self._rises(values)
        index = np.zeros((size, size), int)
        index[np.triu_indices(size, 1)] = np.arange(2 * size + 1, len(values))
        single = values[1 : size + 1]
        mixed = values[index + index.T] - single[:, None] - single + values[0]
        mixed = mixed / self.near[:, None] / self.near
        whole = jnp.where(np.eye(size) > 0, 2 * (far - near) / (self.far - self.near), mixed)
        return self.in_z(self.in_z(positive_part(finite(whole))).T)

    def _rises(self, values: Array) -> tuple[Array, Array]:
        size = len(self.near)
        rises = values[..., 1 : 2 * size + 1] - values[..., :1]
        return rises[..., :size] / self.near, rises[..., size:] / self.far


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
        inputs, unmixing = (
            inputs - below[:, None] * inputs[j],
            unmixing - below[:, None] * unmixing[j],
        )
    mixing = jnp.stack(columns, axis=1)
    width = jnp.sqrt(jnp.maximum(jnp.concatenate([states, jnp.stack(variances)]), 0.0))
    width = jnp.where(width > _RESOLVED * jnp.abs(z), width, 0.0)

    def reach(way: Array) -> Array:
        room = jnp.where(way > 0, (bounds[1] - z[n:])[:, None], (z[n:] - bounds[0])[:, None])
        # Two directions are added in the mixed points, so each gets half of the room.
        allowed = jnp.where(way != 0, room / (jnp.abs(way) + TINY), jnp.inf).min(axis=0) / min(m, 2)
        return jnp.concatenate([jnp.full(n, jnp.inf), allowed])

    above, below = reach(mixing), reach(-mixing)
    way, most = jnp.where(above >= below, 1.0, -1.0), jnp.maximum(above, below)
    both = jnp.minimum(above, below) >= jnp.minimum(width, most) / 2
    near = way * jnp.minimum(width, jnp.where(both, jnp.minimum(above, below), most / 2))
    return Stencil(near, jnp.where(both, -near, 2 * near), mixing, unmixing)
