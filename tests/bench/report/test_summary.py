from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from foresee_bench import episodes
from foresee_bench.records import Record
from foresee_bench.report import leaderboard, summary
from foresee_bench.report.risk_figure import cost_against_risk

RNG = np.random.default_rng(0)
SHARED, OWN = RNG.normal(100, 10, 40), RNG.normal(0, 1, 40)


def run(label, costs, violating=0, failed=0, risk=0.025, ms=1.0, seed=0):
    """Episodes of one step, the first of which violate or fail."""
    flown = [
        episodes.measure(
            {
                "reward": np.array([-float(cost)]),
                "violation": np.array([i < violating]),
                "step_seconds": np.array([ms / 1e3]),
                "mse": np.zeros(1),
                "action": np.zeros((1, 1)),
            },
            (0,),
        )
        | {"failure": "crashed" if i < failed else None}
        for i, cost in enumerate(costs)
    ]
    config = {"algo": label, "task": "t", "seed": seed, "episodes": len(flown)}
    metrics = {"scenario": "s", "label": label, "versions": {}, "parallel": False, "risk": risk}
    return Record(
        Path(), config | {"task_config": {}, "algo_config": {}}, metrics | {"episodes": flown}
    )


def judge(*runs):
    entries = leaderboard.group(runs)["s"]
    return summary.judge(leaderboard.rows("s", entries), entries)


def names(standings):
    return [standing.name for standing in standings]


def test_the_cheapest_among_the_safe_wins_by_a_paired_interval():
    verdict = judge(
        run("dear", SHARED + OWN + 2, ms=5),
        run("reckless", SHARED - 9, violating=20, risk=None),
        run("cheap", SHARED, violating=1),
        run("crashes", SHARED - 9, failed=1),
    )
    assert names(verdict.safe) == ["cheap", "dear"]
    assert {s.name: s.remark for s in verdict.unsafe} == {
        "reckless": "risk 0.5",
        "crashes": "1 of 40 failed",
    }
    low, high = stats.ttest_rel(SHARED + OWN + 2, SHARED).confidence_interval()
    gap = f"{(low + high) / 2:.3g} ± {(high - low) / 2:.2g}"
    assert verdict.headline.startswith(f"cheap is cheapest among the safe, {gap} (")
    assert verdict.headline.endswith("below dear, at 1 ms a step against 5 ms.")
    assert cost_against_risk(verdict, ["dear", "reckless", "cheap", "crashes"])


def test_an_interval_that_holds_zero_is_a_tie_and_hides_no_loser():
    verdict = judge(
        run("a", SHARED), run("b", SHARED + OWN - OWN.mean() + 0.1), run("c", SHARED + 3)
    )
    assert verdict.headline.startswith("A tie in cost between a at 1 ms a step and b at")
    assert "Next is c, dearer by 3 " in verdict.headline
    assert cost_against_risk(verdict, ["a", "b", "c"]) is None


@pytest.mark.parametrize(
    ("runs", "headline"),
    [
        ([run("a", [10]), run("b", [11])], "1 (9.1%) below b, at 1 ms a step against 1 ms. There is no"),
        ([run("a", [10]), run("b", [10.04])], "A tie in cost between"),
        ([run("a", [10]), run("b", [10.06])], "a is cheapest among the safe"),
        ([run("a", SHARED), run("b", SHARED + 1, seed=1)], "There is no interval."),
        ([run("a", [10]), run("b", [9], violating=1)], "Only a is safe, at a cost of 10 "),
        ([run("a", [10, 10], failed=2)], "No controller is safe."),
        ([run("a", [np.nan]), run("b", [1])], "cannot be compared"),
    ],
)  # fmt: skip
def test_a_headline_claims_no_more_than_the_results_hold(runs, headline):
    assert headline in judge(*runs).headline


def test_safety_is_judged_by_the_promise():
    verdict = judge(
        run("unlucky", SHARED, violating=2),
        run("broken", SHARED, violating=8),
        run("bold", SHARED + 1, violating=8, risk=0.2),
    )
    assert names(verdict.safe) == ["unlucky", "bold"] and names(verdict.unsafe) == ["broken"]
    assert "within chance" in verdict.safe[0].remark and not verdict.safe[1].remark
    assert not judge(run("unpromised", SHARED, violating=1, risk=None)).safe
