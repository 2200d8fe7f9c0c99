"""The tests for a change in the plant.

Beside the Kalman filter in use, the leader, run a few rivals. Each is a copy of the leader that assumes
one kind of change. Its score is its log likelihood less the leader's, from a start below zero. At zero
it becomes the leader, and if it falls behind it is copied afresh. That is Page's (1954) sequential test,
so a plant that is as declared keeps the declared filter, and changes can follow one another.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

PROCESS, DRIFT, SENSOR = range(3)  # the kinds of noise that a filter may add to the declared


class Hypothesis(NamedTuple):
    """Each triple has an entry for each kind of noise."""

    threshold: float  # the log likelihood that it must gain on the leader
    factors: tuple[float, float, float]  # on the leader's variances, as it is copied
    kind: int  # of the noise by which it explains an outlier
    # If positive it adapts that noise, and keeps this share of what would double an innovation's variance.
    least: float = 0.0


# By chance alone, a rival passes a threshold of 7 less than once in a thousand tries. A wrong change
# toward less noise is soon undone, so its threshold is lower. Sensor noise that is taken for process
# noise makes the inputs violent, so of those two the sensor's is preferred.
LEADER = Hypothesis(0.0, (1, 1, 1), PROCESS)
LESS_NOISE = Hypothesis(3.0, (0.1, 0.1, 0.1), PROCESS)
PROCESS_NOISE = Hypothesis(8.0, (1, 0.25, 0.25), PROCESS, least=0.5)
OFFSET_DRIFT = Hypothesis(7.0, (1, 1, 1), DRIFT, least=0.2)
SENSOR_NOISE = Hypothesis(6.0, (0.1, 0.1, 1), SENSOR, least=1.0)
# The offsets, the gains, the delay and the constants have changed once.
NEW_PARAMETERS = Hypothesis(7.0, (0.5, 0.1, 1), DRIFT)
# The reading that the leader has just skipped was true. One more that agrees with it is enough.
JUMP = Hypothesis(2.0, (1, 1, 1), PROCESS)
# The same, and a new load caused it. If both explain the next reading, the jump wins.
LOAD = Hypothesis(4.0, (1, 1, 1), DRIFT)

_MOST_GAIN = 5.0  # in one step, so that no single reading changes the model
_PATIENCE = 3.0  # that a rival may lose at first, while it learns its parameters
_DECAY = 0.02  # of a score in each step, so that a rival which only ties is copied afresh
_PLAUSIBLE = -3.0  # a rival with a higher score has evidence, and counts in the margins
LOST = -1e3


class Rivals(tuple[Hypothesis, ...]):
    """The leader comes first."""

    def where(self, *hypotheses: Hypothesis) -> np.ndarray:
        return np.array([h in hypotheses for h in self])

    @property
    def sudden(self) -> np.ndarray:
        """Which believe the first reading that is far off."""
        return self.where(JUMP, LOAD)

    @property
    def deviating(self) -> np.ndarray:
        """Which change the model's mean."""
        return self.where(NEW_PARAMETERS, OFFSET_DRIFT, LOAD)

    def table(self, field: str) -> np.ndarray:
        return np.array([getattr(h, field) for h in self], float)

    def stale(self, scores: Array) -> Array:
        """Which are to be copied afresh."""
        return scores < -self.table("threshold") - _PATIENCE

    def scored(self, scores: Array, likelihoods: Array, outlying: Array, shares: Any) -> Array:
        """After a reading. A filter for which it was an outlier has no likelihood to compare, so it
        ties with the leader if the leader's was one too, and otherwise loses. Each counts its
        evidence by its entry of `shares`."""
        scores = jnp.where(self.stale(scores), -self.table("threshold"), scores)
        sound = jnp.isfinite(likelihoods)
        best = jnp.max(jnp.where(sound & ~outlying, likelihoods, -np.inf))
        gains = shares * (likelihoods - jnp.maximum(likelihoods[0], best - _MOST_GAIN))
        gains = jnp.where(outlying, jnp.where(outlying[0], 0.0, LOST), gains)
        scores = jnp.where(sound & jnp.isfinite(gains), scores + gains - _DECAY, LOST)
        return jnp.where(self.where(LEADER), 0.0, jnp.maximum(scores, LOST))

    def decided(self, scores: Array, counts: Array, doubtful: Array) -> tuple[Array, Array]:
        """Which filter leads from now on, and the scores against it. A rival starts afresh unless the
        step `counts` for it. The sudden ones last only while a skipped reading is `doubtful`."""
        leader = self.where(LEADER)
        scores = jnp.where(counts | leader, scores, LOST)
        best = jnp.argmax(scores) == np.arange(len(self))
        ended = best | self.sudden & ~(best[0] & doubtful.any())
        return best, jnp.where(ended, LOST, scores - scores.max()) * ~leader

    def weights(self, scores: Array) -> Any:
        """The probability of each rival against the leader, if it is plausible."""
        plausible = (scores > _PLAUSIBLE) & (self.table("threshold") > -_PLAUSIBLE)
        return jnp.where(plausible, 1 / (1 + jnp.exp(-jnp.maximum(scores, _PLAUSIBLE))), 0.0)
