import numpy as np
import pytest
from scipy import stats

from support import flights


def count(flown, key):
    return sum(episode[key] > 0 for episode in flown)


def reward(flown):
    return np.mean([episode["mean_reward"] for episode in flown])


@pytest.mark.slow
def test_the_unicycle_in_closed_loop():
    ours, cautious, nominal = (
        flights(algo, "unicycle", 15) for algo in ("foresee", "cautious_mpc", "nominal_mpc")
    )
    for flown in (ours, cautious):
        assert np.mean([np.sqrt(episode["mse"].min()) for episode in flown]) < 0.4
        assert np.sum([e["violation"] for e in flown], axis=0).max() <= stats.binom.ppf(
            0.99, 15, 0.025
        )
    assert count(ours, "infeasible_steps") <= count(cautious, "infeasible_steps") + 1
    assert count(nominal, "violations") > 4


@pytest.mark.slow
def test_tuning_keeps_the_bounded_followers_qp_feasible():
    fixed, tuned = (
        flights("fixed", "leader_follower", 5, horizon=1),
        flights("foresee", "leader_follower", 5),
    )
    assert count(fixed, "infeasible_steps") == 5 and count(tuned, "infeasible_steps") == 0
    assert count(tuned, "violations") == 0 and reward(tuned) >= 1.65


@pytest.mark.slow
def test_tuning_raises_the_unbounded_followers_reward():
    task = {"bounded": False}
    fixed = flights("fixed", "leader_follower", 5, task_config=task, horizon=1)
    tuned = flights("foresee", "leader_follower", 5, task_config=task)
    assert reward(tuned) > reward(fixed) and count(tuned, "violations") == 0
