"""What the Kalman filters keep, what a step of them is given, and what it gives."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from foresee_agent.estimation.levels import Sources
from foresee_agent.estimation.readings import Readings
from foresee_agent.estimation.transition import Sensors, Transition
from foresee_agent.problem.stage import Stage


class Filters(NamedTuple):
    """The leader and then its rivals, each over (s, θ). All zero before an episode's first step."""

    mean: Float[Array, "filters f"]
    cov: Float[Array, "filters f f"]
    levels: Float[Array, "filters levels"]
    recent: Float[Array, "filters p"]  # a running sum of the normalised innovations, of variance 1
    scores: Float[Array, " filters"]
    readings: Readings
    age: Float[Array, ""]  # the steps since the state last started afresh


class Evidence(NamedTuple):
    """Of one period."""

    y: Float[Array, " p"]  # with NaN for a sensor that has no reading
    inputs: Float[Array, "HISTORY+1 m"]  # up to the one that has just acted
    before: Stage
    now: Stage
    told: Float[Array, " uncertain"]  # the constants in s; NaN for those to be estimated
    follows: Bool[Array, ""]  # whether the filters are at the period before
    established: Bool[Array, ""]  # whether the observations are known to follow the inputs
    unreachable: Bool[Array, " p"]  # whether no input could have moved the reading so far
    trim: Float[Array, " m"]  # taken for the input before the first reading
    predicted: Any = False  # whether the readings that the leader expects stand in for y


class Innovation(NamedTuple):
    """Of the filter that made the forecast. It is the only test of surprise."""

    residual: Float[Array, " p"]  # zero without a reading
    variance: Float[Array, " p"]
    noise: Float[Array, " p"]  # the part of that which is the model's and the sensor's own
    resolution: Float[Array, " p"]  # the error that rounding can cause
    new: Bool[Array, " p"]  # predicted, and neither missing nor stale
    outlying: Bool[Array, " p"]
    rejected: Bool[Array, " p"]  # and so not believed
    gains: Float[Array, "p f"]  # the corrections for one standard deviation of each, in turn
    correction: Float[Array, " f"]


class Stepped(NamedTuple):
    filters: Filters
    innovation: Innovation
    transition: Transition
    sensors: Sensors
    sources: Sources
