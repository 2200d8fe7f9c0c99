"""Chance constraints as margins: centre - beta * spread >= 0 stands for P[c >= 0] >= 1 - risk."""

import math
from statistics import NormalDist

from foresee_agent.config.fields import Form


def beta(form: Form, risk: float) -> float:
    """How many standard deviations of room a form asks for, at a one-sided risk."""
    return {
        "gaussian": -NormalDist().inv_cdf(risk),  # the paper's Appendix C
        "conic": math.sqrt(2 * math.log(1 / risk)),  # its Appendix B
        "distribution_free": math.sqrt((1 - risk) / risk),  # Cantelli's inequality
        "expectation": 0.0,
    }[form]
