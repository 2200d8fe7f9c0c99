"""What the observations of an episode have shown."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from foresee_agent.estimation.filters import Filters
from foresee_agent.estimation.following import Following
from foresee_agent.estimation.mismatch import Mismatch
from foresee_agent.estimation.online import Update
from foresee_agent.estimation.transients import Transients
from foresee_agent.estimation.unscented import Gaussian


class Last(NamedTuple):
    """Of the last observation."""

    state: Float[Array, " n+q"]  # with the model's hidden states
    constants: Float[Array, " k"]
    rejected: Float[Array, " p"]


class Belief(NamedTuple):
    """All zero before an episode."""

    mismatch: Mismatch  # first, where Python and C can read its flags without unpacking
    last: Last
    filters: Filters
    # These two are None without θ.
    inputs: Float[Array, "HISTORY+1 m"] | None  # up to the last that has acted
    transients: Transients | None
    following: Following | None  # None where the observation is not the state
    update: Update | None

    @property
    def established(self) -> Any:
        """Whether the observations are known to follow the inputs."""
        return self.following is None or self.following.established

    def adapted(self, declared: int) -> Any:
        """Whether the leader has left the declared model, whose s has the length `declared`."""
        return (self.filters.levels[0] > 0).any() | (self.filters.mean[0, declared:] != 0).any()

    def theta(self, declared: int) -> Gaussian:
        """The leader's, once the observations are known to follow the inputs."""
        mean, cov = self.filters.mean[0, declared:], self.filters.cov[0, declared:, declared:]
        return Gaussian(mean * self.established, cov * self.established)
