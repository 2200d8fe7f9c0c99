"""Finding the seams of a log: rows that join the end of one run to the start of the next.

They appear when several runs are stacked and then sliced as if they were one. At a seam the state
jumps, and what follows has nothing to do with what came before.
"""

import numpy as np

from foresee_agent.learning.fitting import spread

_SUSPECT = 6.0  # standard deviations of the noise, below which no row is a seam by its size alone
_CERTAIN = 15.0  # the same, for the median jump: a heavy tail rarely reaches it
_ABRUPT = 3.0  # a jump is this many times the change in the steps before and after it
_AROUND = 7  # steps, whose median change a glitch's two large ones leave as it is
_CARRIED = 0.15  # a state that jumps by less than this share of its spread has carried on
_TAIL = 3.0  # the degrees of freedom of the Student's t that stands for the plant's own noise


def find_seams(
    state: np.ndarray, change: np.ndarray, errors: np.ndarray, sd: np.ndarray, follows: np.ndarray
) -> np.ndarray:
    """A mask of the rows. `errors` (N, n) are those of a robust fit, whose noise has the standard
    deviations `sd` (n,). `change` (N, n) is the observed one."""
    size, scale = np.abs(errors) / sd, spread(state)
    inner = follows | np.r_[follows[1:], False]
    padded = np.pad(np.abs(change), ((1, 1), (0, 0)))
    abrupt = np.abs(change) > _ABRUPT * np.maximum(padded[:-2], padded[2:])
    far = np.abs(errors) > _CARRIED * scale
    jumps = inner & (abrupt & far & (size > _SUSPECT)).any(axis=1)
    if not jumps.any() or _are_kicks((state + change)[jumps], errors[jumps], scale):
        return np.zeros(len(state), bool)
    regular = _regular(jumps)
    if not regular.any() and np.median(size[jumps].max(axis=1)) < _CERTAIN:
        return np.zeros(len(state), bool)
    # There are seams. A run that starts near the end of the last leaves a small one, so each
    # suspect row goes to the likelier cause: a new start anywhere in the log, or the plant's noise.
    anywhere = -(((state + change - state.mean(axis=0)) / scale) ** 2) / 2 - np.log(scale)
    noise = -(_TAIL + 1) / 2 * np.log1p(size**2 / _TAIL) - np.log(sd)
    sudden = _sudden(size.max(axis=1))
    return jumps | regular | (inner & sudden & ((anywhere - noise).sum(axis=1) > 0))


def shows_in(change: np.ndarray) -> np.ndarray:
    """The rows in which some reading's `change` (N, p) is abrupt, as at a seam or a glitch."""
    from scipy.ndimage import median_filter  # slow to import

    size = np.nan_to_num(np.abs(change))
    return (size > _ABRUPT * median_filter(size, (_AROUND, 1), mode="mirror")).any(axis=1)


def _sudden(size: np.ndarray) -> np.ndarray:
    """Large errors whose neighbours have small ones. A model's own error is smooth."""
    padded = np.pad(size, 1)
    return (size > _SUSPECT) & (size > _ABRUPT * np.maximum(padded[:-2], padded[2:]))


def _are_kicks(after: np.ndarray, errors: np.ndarray, scale: np.ndarray) -> bool:
    """Whether at least half of the states carry on through the jumps, as when a force strikes."""
    varied = np.minimum(after.std(axis=0), scale) if len(after) > 2 else scale
    carried = np.median(np.abs(errors), axis=0) < _CARRIED * varied
    return bool(2 * carried.sum() >= len(scale))


def _regular(jumps: np.ndarray) -> np.ndarray:
    """The last row of every run, if the jumps show that the runs are of one length."""
    rows, regular = np.flatnonzero(jumps), np.zeros(len(jumps), bool)
    if len(rows) >= 3 and (length := np.bincount(np.diff(rows)).argmax()) > 1:
        regular[length - 1 :: length] = True
    both = (regular & jumps).sum()
    return regular & (both >= max(3, regular.sum() / 2, len(rows) / 2))
