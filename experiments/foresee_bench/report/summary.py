"""A scenario's verdict: who is safe, who is cheapest among the safe, and by how much."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from foresee_bench.report.intervals import Estimate, mean_of
from foresee_bench.report.leaderboard import Entry, Row
from foresee_bench.report.tables import number

Costs = dict[tuple[int, int], float]
_SLIGHT = 5e-3  # of the cost: a smaller difference is a tie, since a solver's settings make as much


class Standing(NamedTuple):
    row: Row
    safe: bool
    remark: str  # why it is not safe, or why that is in doubt
    excess: Estimate  # its cost less that of the cheapest among the safe

    @property
    def name(self) -> str:
        return self.row["algorithm"]

    @property
    def tied(self) -> bool:
        value, low, high = self.excess
        if value is None:
            return False
        by_chance = value == 0 if low is None or high is None else low <= 0 <= high
        return by_chance or self.share < _SLIGHT

    @property
    def gap(self) -> str:
        value, _, high = self.excess
        if value is None:
            return "-"
        return f"{number(value)} ± {number(high - value, 2)}" if high is not None else number(value)

    @property
    def share(self) -> float:
        """The excess, of its own cost."""
        return abs(self.excess.value / self.row["cost"]) if self.row["cost"] else np.inf

    @property
    def margin(self) -> str:
        return self.gap + f" ({number(100 * self.share, 2)}%)" * (self.share < np.inf)

    @property
    def step(self) -> str:
        return f"{number(self.row['mean_step_ms'], 2)} ms" + "†" * self.row["timed_in_parallel"]


class Verdict(NamedTuple):
    scenario: str
    safe: list[Standing]  # the cheapest first
    unsafe: list[Standing]

    @property
    def episodes(self) -> str:
        counts = sorted({standing.row["episodes"] for standing in self.safe + self.unsafe})
        span = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else str(counts[0])
        return f"{span} episode{'s' * (counts[-1] > 1)}"

    @property
    def headline(self) -> str:
        if not self.safe:
            return "No controller is safe."
        best, *others = self.safe
        if not others:
            only = "Only " * bool(self.unsafe)
            cost = number(best.row["cost"], 4)
            return f"{only}{best.name} is safe, at a cost of {cost} and {best.step} a step."
        if any(other.excess.value is None for other in others):
            return "The costs of the safe controllers cannot be compared."
        level = [other for other in others if other.tied]
        dearer = next((other for other in others if other not in level), None)
        if level:
            *first, last = (f"{one.name} at {one.step} a step" for one in (best, *level))
            said = f"A tie in cost between {', '.join(first)} and {last}."
            said += f" Next is {dearer.name}, dearer by {dearer.margin}." if dearer else ""
        else:
            said = (
                f"{best.name} is cheapest among the safe, {others[0].margin} below "
                f"{others[0].name}, at {best.step} a step against {others[0].step}."
            )
        return said + " There is no interval." * ((dearer or others[0]).excess.low is None)


def judge(rows: Sequence[Row], entries: Sequence[Entry]) -> Verdict:
    """A controller that promises no risk is held to the loosest promise in its scenario."""
    loosest = max(row["promised_risk"] or 0.0 for row in rows)
    safety = {row["algorithm"]: _safety(row, row["promised_risk"] or loosest) for row in rows}
    costs = {entry.label: entry.costs() for entry in entries}
    best = _cheapest([flown for name, flown in costs.items() if safety[name][0]])
    best = best or _cheapest(list(costs.values()))
    standings = [
        Standing(row, *safety[row["algorithm"]], _excess(costs[row["algorithm"]], best))
        for row in rows
    ]
    standings.sort(
        key=lambda s: (
            costs[s.name] is not best,
            np.inf if s.excess.value is None else s.excess.value,
        )
    )
    return Verdict(
        rows[0]["scenario"], [s for s in standings if s.safe], [s for s in standings if not s.safe]
    )


def _safety(row: Row, allowed: float) -> tuple[bool, str]:
    count, rate = row["episodes"], row["realised_risk"]
    if row["failures"]:
        return False, f"{row['failures']} of {count} failed" if count > 1 else "failed"
    if rate <= allowed:
        return True, ""
    if count == 1:  # whose interval would excuse anything
        steps = round(row["violations"])
        return False, f"{steps} violating step{'s' * (steps > 1)}"
    if row["realised_risk_low"] <= allowed:
        return True, f"risk {rate:.2g}, over {allowed:g} but within chance"
    return False, f"risk {rate:.2g}"


def _cheapest(everyone: list[Costs]) -> Costs:
    """On the episodes that all have flown, if there are any."""
    everyone = [costs for costs in everyone if costs]
    shared = set.intersection(*map(set, everyone)) if everyone else set()
    return min(everyone, key=lambda c: np.mean([c[key] for key in shared or c]), default={})


def _excess(costs: Costs, best: Costs) -> Estimate:
    if not (costs and best):
        return Estimate()
    if paired := [costs[key] - best[key] for key in costs if key in best]:
        return mean_of(paired)
    return Estimate(float(np.mean([*costs.values()]) - np.mean([*best.values()])))
