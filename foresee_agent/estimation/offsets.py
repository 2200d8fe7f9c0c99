"""Where a plant's offsets are taken to enter, from one linearisation.

A loop has no steady error if there are as many offsets as independent readings, and the readings can tell
them apart: [[A - I, E], [C, ·]] has full column rank (Pannocchia and Rawlings, 2003). The inputs come
first, since most loads act like one, and single states make up the number.
"""

from typing import NamedTuple

import numpy as np

from foresee_agent.targets.steady import SteadyStateSolver

_INDEPENDENT = 1e-6  # the share of a scaled column that must lie outside the span of those before
_DISTINCT = 0.05  # the same for an input, since the states serve better than two that act alike
_GAIN_CHANGE = 0.01  # by one standard deviation of a constant that stands for an input's gain


class Linear(NamedTuple):
    F: np.ndarray  # (n, n + m), of the next state
    sensors: np.ndarray  # (p, n + m)
    span: np.ndarray  # (m,), a large change of each input
    moves: np.ndarray  # (n,), and of each state in a step

    def directions(self, at_inputs: bool = True) -> np.ndarray:
        """(m + n, r), a large offset of the inputs or of a state in each column, or else zeros.
        An input that acts through hidden states shows its offset too late, so is not `at_inputs`."""
        n, m = len(self.moves), len(self.span)
        candidates = np.diag(np.r_[self.span, self.moves])
        candidates[:m, :m] = self._decoupled() * at_inputs
        left, chosen = self._unexplained(candidates), np.zeros((m + n, min(n, len(self.sensors))))
        first = np.linalg.norm(left, axis=0)
        for column in chosen.T:
            norms = np.linalg.norm(left, axis=0) * (first > _INDEPENDENT)
            inputs = norms[:m] * (norms[:m] > _DISTINCT * first[:m])
            best = inputs.argmax() if inputs.any() else m + norms[m:].argmax()
            if norms[best] > _INDEPENDENT:
                column[:], unit = candidates[:, best], left[:, best] / norms[best]
                left = left - np.outer(unit, unit @ left)
        return chosen

    def _decoupled(self) -> np.ndarray:
        """(m, m), changes of the inputs that each move one of the states which they move most. Offsets
        drift independently, and two motors that did so would spin a vehicle that only sinks."""
        effects = self.F[:, len(self.F) :] * self.span / self.moves[:, None]
        rows: list[np.intp] = []
        left, m = effects, len(self.span)
        while len(rows) < m and (norms := np.linalg.norm(left, axis=1)).max() > _DISTINCT**2:
            rows.append(np.argmax(norms > (1 - _INDEPENDENT) * norms.max()))  # the first of equals
            left = left - np.outer(left @ left[rows[-1]], left[rows[-1]]) / norms[rows[-1]] ** 2
        changes = np.linalg.pinv(effects[rows]) if rows else np.zeros((m, 0))
        changes = self.span[:, None] * changes / np.abs(changes).max(axis=0, initial=0.0)
        return np.pad(changes, ((0, 0), (0, m - len(rows))))

    def covered(self, directions: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """(r,), the offsets that the constants with these `effects` (n, k) on the state stand for."""
        basis, taken = self._unexplained(directions), np.zeros(directions.shape[1], bool)
        entering = np.pad(effects, ((len(self.span), 0), (0, 0)))
        shares = np.linalg.lstsq(basis, self._unexplained(entering), rcond=None)[0]
        for column in range(shares.shape[1]):
            share = shares[:, column] * ~taken
            if np.abs(share[best := np.abs(share).argmax()]) > _DISTINCT:
                taken[best] = True
                shares = shares - np.outer(share / share[best], shares[best])
        return taken

    def cancelling(self, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
        """(m, n), from an offset of the next state to the steady input that keeps the weighted states
        nearest to where they were."""
        n, scale = len(self.moves), np.r_[self.moves, self.span]
        drift = (self.F - np.eye(*self.F.shape)) * scale / self.moves[:, None]
        weights = np.sqrt(np.r_[np.diag(Q), 0 * np.diag(R)]) * scale
        weights = np.diag(weights / (weights.max() or 1.0) + _INDEPENDENT**0.5)
        rows = np.r_[drift / _INDEPENDENT**0.5, weights]
        moved = np.linalg.pinv(rows)[:, :n] / -(_INDEPENDENT**0.5) / self.moves
        return (scale[:, None] * moved)[n:]

    def _unexplained(self, directions: np.ndarray) -> np.ndarray:
        """The part of each offset's effect on (the next state, the readings) that no steady state
        explains. Each effect is scaled to a length of 1 first."""
        n, p = len(self.moves), len(self.sensors)
        effects = np.block([[self.F[:, n:], np.eye(n)], [self.sensors[:, n:], np.zeros((p, n))]])
        columns = effects @ directions
        readings = np.abs(self.sensors) @ np.r_[self.moves, self.span]
        scale = np.r_[self.moves, np.where(readings > 0, readings, 1.0)][:, None]
        steady = np.r_[self.F[:, :n] - np.eye(n), self.sensors[:, :n]] * self.moves / scale
        columns = columns / scale
        columns /= np.linalg.norm(columns, axis=0) + 1e-300
        return columns - steady @ np.linalg.lstsq(steady, columns, rcond=1e-9)[0]


class Constants(NamedTuple):
    """What one standard deviation of each uncertain constant does."""

    offsets: np.ndarray  # (n, k), to the next state
    gains: np.ndarray  # (m,), whether any changes this input's effect

    @staticmethod
    def of(solver: SteadyStateSolver, z: np.ndarray, n: int, sd: np.ndarray) -> "Constants":
        """The constants' errors are the last states of the `solver`'s problem."""
        size, m = solver.problem.n, solver.problem.m
        offsets, gains = np.zeros((n, len(sd))), np.zeros(m, bool)
        with np.errstate(all="ignore"):
            for i in range(len(sd)):
                moved = z + sd[i] * np.eye(len(z))[size - len(sd) + i]
                here, there = solver.expand(z), solver.expand(moved)
                offsets[:, i] = np.nan_to_num(there.drift - here.drift, posinf=0, neginf=0)[:n]
                B, change = (a[:n, size:] for a in (here.dynamics, there.dynamics - here.dynamics))
                gains |= np.any(np.abs(change) > _GAIN_CHANGE * np.abs(B), axis=0) & B.any(axis=0)
        return Constants(offsets, gains)


def input_limits(solver: SteadyStateSolver, z: np.ndarray, span: np.ndarray) -> np.ndarray:
    """(2, m): each input's bound where the model is not finite beyond it, and else infinity."""
    limits, size = np.array(solver.problem.input_bounds), solver.problem.n
    with np.errstate(all="ignore"):
        for side, j in zip(*np.nonzero(np.isfinite(limits)), strict=True):
            way, beyond = 2 * side - 1, z.copy()
            beyond[size + j] = limits[side, j] + way * span[j] / 2
            if np.isfinite(solver.expand(beyond).drift).all():
                limits[side, j] = way * np.inf
    return limits
