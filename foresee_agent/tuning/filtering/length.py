"""How long the safety filter's plan is, and how its steps are grouped into stages."""

import math

import numpy as np

from foresee_agent.errors import ConfigError
from foresee_agent.problem.constraints import Firm
from foresee_agent.problem.problem import Problem
from foresee_agent.tuning.filtering.operating_point import OperatingPoint
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.grid import Grid

_LASTING = 0.9  # a mode that decays faster than this in a step needs no control


def grid_for(
    problem: Problem,
    point: OperatingPoint,
    least: int,
    fixed: bool,
    equality: bool,
    stride: int | None = None,
) -> Grid:
    """For a plan of `least` steps, or unless that is `fixed`, of as many more as are of use. A
    `stride` is the length of a block."""
    o = OPTIONS
    # A held input can keep neither an equality, nor a limit on its change without loss.
    longest = (
        1 if equality or any(isinstance(c, Firm) for c in problem.constraints) else o.most_steps
    )
    # A learned model's errors add modes that are hardly there, so these are the prior's.
    modes = _modes(point.nearby[0].dynamics, point.held)
    growth = np.log(np.abs(modes).max(initial=1.0))
    rate = max(growth, np.abs(np.angle(modes)).max(initial=0.0))
    longest = int(np.clip(o.block_angle / max(rate, 1 / o.most_steps), 1, longest))

    if stride and stride > longest:
        message = (
            f"one input can be held for at most {longest} steps here, or no plan would be safe"
        )
        raise ConfigError(message, "stride")
    longest = stride or longest

    wanted = math.ceil(o.time_scales * point.time_scale)
    if growth * wanted > 1:  # a slower one is like an integrator
        wanted = max(wanted, math.ceil(o.time_constants / growth))
    wanted = max(wanted, o.least_steps if point.stops else o.most_single_steps)
    most = max(o.single_steps + o.most_blocks * longest, o.most_single_steps)
    steps = max(least if fixed else max(least, min(wanted, most, o.most_steps)), 2)
    singles = min(o.single_steps, steps - 1)
    length = min(stride or math.ceil((steps - singles) / o.blocks), longest, steps - singles)
    blocks = (steps - singles) // length
    return (
        Grid(steps - blocks * length, blocks, length)
        if fixed
        else Grid(singles, math.ceil((steps - singles) / length), length)
    )


def _modes(F: np.ndarray, held: np.ndarray) -> np.ndarray:
    modes = np.linalg.eigvals(np.nan_to_num(F[:, : len(F)][held][:, held], posinf=0, neginf=0))
    return modes[np.abs(modes) > _LASTING]
