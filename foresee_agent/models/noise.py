"""Noise whose size depends on the state and the input."""

from typing import Any, NamedTuple

import numpy as np


class NoiseShape(NamedTuple):
    """G levels of noise. With v = (z - centre, 1) and k the bumps exp(-½ |view v - knots|²), a level
    is exp(heights k) |root v|²: a GP on the log variance, or a quadratic. It scales its members.
    """

    view: np.ndarray  # (G, MOST_INPUTS, d + 1)
    knots: np.ndarray  # (G, BUMPS, MOST_INPUTS)
    heights: np.ndarray  # (G, BUMPS)
    root: np.ndarray  # (G, MOST_INPUTS + 1, d + 1)
    members: np.ndarray  # (G, n), of zeros and ones

    def __call__(self, moved: Any, xp: Any = np) -> Any:
        """The factor on each state's standard deviation, for one z - centre or for rows of them."""
        v = xp.concatenate([moved, xp.ones_like(moved[..., :1])], -1)[..., None, None, :]
        apart = (self.view * v).sum(-1)[..., None, :] - self.knots
        log = (self.heights * xp.exp(-0.5 * (apart**2).sum(-1))).sum(-1)
        sd = xp.exp(log / 2) * xp.sqrt(((self.root * v).sum(-1) ** 2).sum(-1) + 1e-12)
        return 1 + ((sd[..., None] - 1) * self.members).sum(-2)
