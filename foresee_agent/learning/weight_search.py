"""The search for the weights with the least score, over the decades by which each is multiplied.

It knows nothing of controllers, and makes the same requests whenever it is given the same scores.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from foresee_agent.errors import ConfigError

DECADES = 3.0  # either way; two weights can then change their ratio by a million
LEAST_TRIES = 10
_SPREAD_SHARE = 0.25  # of the tries, which cover the whole range before any is local
_CONFIRMING_SHARE = 0.2  # of the tries, if the score is noisy
_FIRST_SD = 0.5  # decades; from 0.25 to 1.2, this did best on a crane and on a cart-pole
_LEAST_SD = 0.02  # decades; a smaller change of a weight hardly changes a loop
_FINALISTS = 3  # the best tries that are confirmed, since the very best is partly luck
_SEEDS_EACH = 6  # the fewest fresh seeds that are worth sharing between several finalists
_FALSE_WIN = 0.05  # the chance that weights which are no better than the start replace it


class Try(NamedTuple):
    decades: np.ndarray
    seed: int  # 0 while searching, and then 1, 2, ...


Scores = Callable[[list[Try]], list[float]]


class WeightSearch:
    """`best` is the choice so far, and `before` and `after` are the scores of the start and of that.

    Once `confirmed`, they are means over seeds that the search did not see. Unless the score is
    known to be `noisy`, one repeated try shows whether it is.
    """

    def __init__(self, size: int, tries: Any, seed: int, noisy: bool = False) -> None:
        if not isinstance(tries, Integral) or int(tries) < LEAST_TRIES:
            message = f"expected a whole number of at least {LEAST_TRIES}, got {tries!r:.40}"
            raise ConfigError(message, "tries")
        try:
            from cmaes import CMA
        except ImportError:
            raise ConfigError("tuning weights needs CMA-ES: pip install cmaes") from None
        from scipy.stats import qmc  # slow to import

        self._cma, self._size, self._budget = CMA, size, int(tries)
        self._noisy = noisy
        self._rng = np.random.default_rng(seed)
        self._spread = qmc.Halton(size, seed=self._rng)
        self._seen: list[tuple[float, np.ndarray]] = []
        self.best, self.before, self.after = np.zeros(size), np.inf, np.inf
        self.tries, self.confirmed = 0, False

    def run(self, scores: Scores) -> None:
        """`scores` may work on its tries at the same time. One that is not finite has failed."""
        reserved = max(int(_CONFIRMING_SHARE * self._budget), 5)
        end, spread = self._budget - reserved, int(_SPREAD_SHARE * self._budget)
        self._tried(scores, [Try(np.zeros(self._size), 0), *self._wide(spread)])
        # Where all score alike there is no way downhill, so the tries stay wide.
        while len({score for score, _ in self._seen}) == 1 and self.tries < end:
            self._tried(scores, self._wide(min(spread, end - self.tries)))
        local = self._descend(scores, self._restarted(), end)
        if self._noisy or not self._repeats(scores):
            self._confirm(scores, local)
        else:
            self._descend(scores, local, self._budget)

    def note(self, attempt: Try, score: float) -> None:
        """Take in a try's score. A caller may do so before its batch ends, so that none is lost."""
        score = score if np.isfinite(score) else np.inf
        if not attempt.seed and not attempt.decades.any():
            self.before = score
        if not attempt.seed and score < self.after:
            self.best, self.after = attempt.decades, score

    def _tried(self, scores: Scores, batch: list[Try]) -> np.ndarray:
        given = np.array(scores(batch), float)
        values = np.where(np.isfinite(given), given, np.inf)
        self.tries += len(batch)
        for attempt, value in zip(batch, values, strict=True):
            self.note(attempt, value)
            self._seen += [] if attempt.seed else [(value, attempt.decades)]
        return values

    def _repeats(self, scores: Scores) -> bool:
        """Whether the best try has the same score on a fresh seed."""
        (again,) = self._tried(scores, [Try(self.best, 1)])
        return bool(np.isclose(again, self.after, 1e-9, 0))

    def _wide(self, count: int) -> list[Try]:
        return [Try(DECADES * (2 * point - 1), 0) for point in self._spread.random(count)]

    def _restarted(self) -> Any:
        bounds = np.tile([-DECADES, DECADES], (max(self._size, 2), 1))
        mean = np.resize(self.best, len(bounds))  # CMA-ES needs two dimensions
        return self._cma(mean, _FIRST_SD, bounds, seed=int(self._rng.integers(2**31)))

    def _descend(self, scores: Scores, local: Any, end: int) -> Any:
        while self.tries < end:
            points = [local.ask() for _ in range(min(local.population_size, end - self.tries))]
            values = self._tried(scores, [Try(point[: self._size], 0) for point in points])
            if len(points) < local.population_size:
                break
            if len(set(values)) == 1 or np.std(points, axis=0).max() < _LEAST_SD:
                local = self._restarted()
            else:  # it reads only the order, and refuses an infinite score
                ranks = np.argsort(np.argsort(values, kind="stable"))
                local.tell(list(zip(points, ranks.astype(float), strict=True)))
        return local

    def _confirm(self, scores: Scores, local: Any) -> None:
        """Run the start and the finalists on the same fresh seeds. The best must fail less often, or as
        often and with a lead that passes a paired t-test."""
        left = self._budget - self.tries
        ranked = [point for _, point in sorted(self._seen, key=lambda seen: seen[0])]
        # The centre of the search has averaged over the noise, which no single try has.
        finalists = [ranked[0], local.mean[: self._size], *ranked[1:_FINALISTS]]
        points = [np.zeros(self._size), *finalists[: max(left // _SEEDS_EACH - 1, 1)]]
        seeds = range(2, 2 + left // len(points))
        values = self._tried(scores, [Try(point, seed) for point in points for seed in seeds])
        values = values.reshape(len(points), -1)
        failures, known = np.isinf(values).sum(axis=1), np.where(np.isinf(values), 0.0, values)
        chosen = 1 + np.lexsort((known[1:].sum(axis=1), failures[1:]))[0]
        lead = (known[0] - known[chosen])[np.isfinite(values[[0, chosen]]).all(axis=0)]
        errors = stdtrit(max(len(lead) - 1, 1), 1 - _FALSE_WIN / (len(points) - 1))
        clear = len(lead) > 1 and lead.mean() > errors * lead.std(ddof=1) / np.sqrt(len(lead))
        chosen *= (failures[chosen], not clear) < (failures[0], True)
        self.best, self.confirmed = points[chosen], True
        self.before, self.after = values[[0, chosen]].mean(axis=1)
