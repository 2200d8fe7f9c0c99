"""What an MPC takes from the targets of its reference, just as the agent does."""

import numpy as np

from foresee_agent.internal import BACKOFF_SHARE, Window, square_root, trust
from foresee_bench.baselines.stages import Stages, Units
from foresee_bench.baselines.withdrawal import withdrawal


class Aims:
    """The trims, the terminal cost and each margin's back-off, at one step after another."""

    def __init__(self, stages: Stages, terminal_cost: bool, backoff: float | None) -> None:
        self._stages, self._terminal = stages, terminal_cost
        self._share, self._fixed = (BACKOFF_SHARE, 0.0) if backoff is None else (0.0, backoff)
        self._most = stages.rows.backoff(np.inf, np)[stages.sides]
        if terminal_cost:
            self._errors, self._withdrawn = map(
                stages.buffered, (stages.errors, withdrawal(stages, self._share))
            )
        self._square = b"", np.zeros(0)

    def start(self) -> None:
        self.keep(np.zeros(self._stages.applies.shape[1]))

    def keep(self, spread: np.ndarray) -> None:
        """Take the `spread` with which a plan ended. Only a feasible step should set it, so that one
        wild observation does not."""
        self._spread = spread

    def move_to(self, targets: Window) -> None:
        self.targets, self.trims = targets, targets.trims[1:]

    def needed(self, spread: np.ndarray, units: Units) -> np.ndarray:
        """What each margin must reach. A spread that already gives its share needs no more."""
        backoff = np.fmax(self._share * units.typical_margins / 2 - spread, self._fixed)
        return spread + np.minimum(backoff, self._most)

    def end(
        self, final: np.ndarray, t: np.ndarray, numbers: np.ndarray, units: Units
    ) -> np.ndarray:
        """`Situation.end`, for a plan that is expected to end at `final`."""
        end, share = self.targets.terminal, 0.0
        centre = end.centre

        def probe(u: np.ndarray) -> tuple[np.ndarray, float]:
            residual = self._errors(final, final, t)[0]
            return self._stages.mean_at(final, u, t, numbers)[0], residual @ residual

        if self._terminal:
            with np.errstate(all="ignore"):
                share = trust(self._stages.problem, end, final, probe, np)
            slack, move = self._spread + self._fixed, units.typical_move[: len(final)] / 2
            centre = self._withdrawn(centre, end.compliance, t, slack, move)[0]
        if (key := end.weight.tobytes() + end.gradient.tobytes()) != self._square[0]:
            # The terminal cost, with its square completed.
            move = units.typical_move[: len(final)]
            root = square_root(move * end.weight * move[:, None])
            offset = np.linalg.lstsq(root.T, move * end.gradient, 1e-7)[0]
            self._square = key, np.vstack((offset, root / move))
        return np.vstack((centre, np.sqrt(share) * self._square[1]))
