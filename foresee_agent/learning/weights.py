"""Tuning a controller's weights for a score that is not its cost."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.errors import ConfigError
from foresee_agent.learning import progress
from foresee_agent.learning.weight_search import Try, WeightSearch
from foresee_agent.problem.tracing import names

WEIGHTS = "Q", "R", "input_change_weight"


class Tuning(NamedTuple):
    """What `tune_weights` found. The scores of a noisy search are means over fresh seeds."""

    before: float
    after: float
    tries: int
    failures: int
    confirmed: bool  # on fresh seeds, since the score was noisy


def count(weights: Sequence[np.ndarray]) -> int:
    """How many are searched. A weight of zero stays so, since another would change the program."""
    if not (size := sum(np.count_nonzero(np.diag(weight)) for weight in weights)):
        raise ConfigError("there is nothing to tune, since all of the cost's weights are zero")
    return int(size)


def multiplied(weights: Sequence[np.ndarray], decades: np.ndarray) -> list[np.ndarray]:
    """Each matrix W as D W D, which stays positive semidefinite."""
    diagonals = [np.diag(weight) for weight in weights]
    roots = np.ones(sum(map(len, diagonals)))
    roots[np.concatenate(diagonals) != 0] = 10 ** (decades / 2)
    parts = np.split(roots, np.cumsum([len(diagonal) for diagonal in diagonals])[:-1])
    return [weight * np.outer(root, root) for weight, root in zip(weights, parts, strict=True)]


def episode_seed(seed: int, attempt: Try) -> int:
    """Never one of the small seeds on which users test."""
    return int(np.random.SeedSequence([seed, attempt.seed, 1]).generate_state(1)[0] >> 1)


def tune(controller: Any, score: Callable[..., Any], tries: int, seed: int) -> Tuning:
    """`controller` has `reset` and a `problem` that can be assigned, and replaces what it changes."""
    if not callable(score):
        raise ConfigError(f"expected a function of the agent, got {type(score).__name__}", "score")
    problem, start = controller.problem, dict(vars(controller))
    weights = [getattr(problem, key) for key in WEIGHTS]
    takes_seed = names(score, "seed")
    search = WeightSearch(count(weights), tries, seed, takes_seed)
    outcomes: list[Exception | float] = []

    def reweigh(decades: np.ndarray) -> None:
        vars(controller).update(start)  # so that what a score does to it reaches no other try
        changed = zip(WEIGHTS, multiplied(weights, decades), strict=True)
        controller.problem = problem.replace(**dict(changed))
        controller.reset()

    def scored(attempt: Try) -> float:
        progress.note(f"try {len(outcomes) + 1} of {tries}, the best so far {search.after:.4g}")
        seeded = {"seed": episode_seed(seed, attempt)} if takes_seed else {}
        try:
            reweigh(attempt.decades)
            result = score(controller, **seeded)
        except Exception as error:
            # Such errors are the score's own, and no weights would mend them.
            if not outcomes and isinstance(error, NameError | TypeError | AttributeError):
                raise
            outcomes.append(error)
            return np.inf
        outcomes.append(value := _number(result))
        search.note(attempt, value)
        return value

    try:
        with progress.shown("tuning"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about weights that will not be kept
            search.run(lambda batch: [scored(attempt) for attempt in batch])
    except KeyboardInterrupt:
        print(f"tuning: interrupted; keeping the best of {len(outcomes)} tries", file=sys.stderr)
    finally:
        reweigh(search.best)
    errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    values = [outcome for outcome in outcomes if isinstance(outcome, float)]
    if errors and not values:
        raise errors[0]
    failures = len(outcomes) - int(np.isfinite(values).sum())
    if len(outcomes) > 1 and (failures == len(outcomes) or len(set(outcomes)) == 1):
        warnings.warn(
            f"all {len(outcomes)} tries scored {values[0]:g}, so the weights are as they were. Give "
            "the score a part that tells failures apart, or lengthen the horizon",
            stacklevel=3,
        )
    scores = float(search.before), float(search.after)
    return Tuning(*scores, len(outcomes), failures, search.confirmed)


def _number(result: Any) -> float:
    try:
        return float(np.asarray(result).item())
    except (TypeError, ValueError):
        raise ConfigError(f"returned {result!r:.80}; expected one number", "score") from None
