"""Checking a user's sigma-point rule."""

import numpy as np

from foresee_agent.backends.shapes import name_of, shapes, trace
from foresee_agent.errors import ConfigError
from foresee_agent.prediction.ecut import initial
from foresee_agent.prediction.moments import Points
from foresee_agent.prediction.rules import Rule


def check_rule(rule: Rule, n: int) -> None:
    """Refuse a sigma-point rule that does not turn moments into weighted points."""
    points = trace(
        lambda mean, cov: rule(initial(mean, cov, rule)),
        "sigma_points",
        np.zeros(n),
        np.eye(n),
        owner=rule,
    )
    if not (isinstance(points, Points) and shapes(points.x) == (*shapes(points.weights), n)):
        message = f"'{name_of(rule)}' returns shape {shapes(points)}; "
        message += f"expected Points of shapes (k, {n}) and (k,)"
        raise ConfigError(message, "sigma_points")
