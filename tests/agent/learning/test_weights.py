import numpy as np
import pytest

from foresee_agent import Agent, ConfigError
from foresee_agent.learning.weight_search import WeightSearch
from support import cart, cart_step, compilations, drive

BEST = np.array([1.5, -1.0, 0.5, 2.0, -0.5])


def searched(score, tries=100, seed=0, size=5):
    search, asked = WeightSearch(size, tries, seed), []

    def scores(batch):
        asked.extend(batch)
        return [score(*attempt) for attempt in batch]

    search.run(scores)
    assert len(asked) == search.tries <= tries
    return search, asked


def bowl(decades, seed=0):
    return np.sum((decades - BEST) ** 2)


def island(decades, seed=0):
    """Flat, but for a twentieth of the range that is far from the start."""
    return bowl(decades) if decades[0] > 1.2 and decades[3] > 2 else 100.0


def cliff(decades, seed=0):
    return bowl(decades) if decades[0] > 0.5 else np.nan


@pytest.mark.parametrize("score", [bowl, island, cliff])
def test_a_hundred_tries_match_five_hundred_at_random(score):
    rng = np.random.default_rng(0)
    blind = [np.nanmin([score(d) for d in rng.uniform(-3, 3, (500, 5))]) for _ in range(15)]
    ours = [searched(score, seed=seed)[0].after for seed in range(15)]
    assert np.median(ours) <= np.median(blind) and max(ours) < 100


def noise(decades, seed):
    return np.random.default_rng([seed, *(1e6 * (decades + 3)).astype(int)]).normal()


def test_tries_share_a_seed_and_a_noisy_choice_is_confirmed_on_fresh_ones():
    search, asked = searched(lambda decades, seed: bowl(decades) + 0.5 * noise(decades, seed))
    seeds = [attempt.seed for attempt in asked]
    assert seeds[:80] == [0] * 80 and 0 not in seeds[80:]
    assert search.confirmed and bowl(search.best) < bowl(np.zeros(5)) / 3
    assert search.after == pytest.approx(bowl(search.best), abs=0.8)


def test_luck_seldom_moves_it_from_a_start_that_is_best():
    def score(decades, seed):
        return 0.5 * decades.any() + noise(decades, seed)

    moved = [searched(score, seed=seed)[0].best.any() for seed in range(40)]
    assert np.mean(moved) <= 0.05  # the luckiest try would always be taken


def test_weights_that_fail_on_a_fresh_seed_are_not_kept():
    search, _ = searched(lambda decades, seed: np.inf if seed and decades.any() else bowl(decades))
    assert not search.best.any() and search.after == search.before


@pytest.mark.parametrize("tries", [10, 11, 37])
def test_one_weight_and_few_tries(tries):
    search, _ = searched(lambda decades, seed: abs(decades[0] - 2), tries, size=1)
    assert search.after < search.before == 2


def roughness_and_error(agent, seed=0):
    """On a plant that is weaker than the model."""
    rng = np.random.default_rng(seed)

    def plant(x, u):
        return cart_step(x, 0.8 * u) + rng.normal(0, [0.003, 0.02])

    x, u = drive(agent, [0, 0], 40, plant)
    return np.abs(x[:, 0] - 1).mean() + 0.05 * np.abs(np.diff(u[:, 0])).sum()


def test_an_agent_keeps_better_weights_without_compiling(capsys):
    agent = Agent(cart(Q=[[10.0, 0.5], [0.5, 0.1]], R=0.001, input_change_weight=0.001))

    def unseen():
        return np.mean([agent.reset() or roughness_and_error(agent, seed) for seed in range(10)])

    before = unseen()
    with compilations() as seen:
        tuning = agent.tune_weights(roughness_and_error, tries=40)
    assert not seen and tuning.confirmed and tuning.tries <= 40 and agent.report is None
    assert unseen() < 0.6 * before and agent.problem.input_change_weight[0, 0] != 0.001
    Q = agent.problem.Q
    assert Q[0, 1] ** 2 / (Q[0, 0] * Q[1, 1]) == pytest.approx(0.25)


def test_ctrl_c_keeps_the_best_so_far(capsys):
    agent, seen = Agent(cart(Q=[10.0, 0.0])), []

    def score(tried):
        if len(seen) == 7:
            raise KeyboardInterrupt
        seen.append(tried.problem.R[0, 0])
        tried.problem = tried.problem.replace(reference=[5.0, 0.0])
        return seen[-1]

    tuning = agent.tune_weights(score)
    assert agent.problem.R[0, 0] == min(seen) == tuning.after < 0.1 and tuning.tries == 7
    assert agent.problem.Q[1, 1] == 0 and agent.problem.reference[0, 0] == 1
    assert "interrupted" in capsys.readouterr().err


def test_failed_tries_are_counted_and_a_score_that_tells_nothing_is_named():
    agent = Agent(cart())

    def fragile(tried):
        if tried.problem.R[0, 0] <= 0.1:
            raise RuntimeError("crashed")
        return tried.problem.R[0, 0]

    tuning = agent.tune_weights(fragile, tries=20)
    assert tuning.before == np.inf and 0.1 < tuning.after < np.inf and tuning.failures > 1
    R = agent.problem.R
    with pytest.warns(UserWarning, match="all 10 tries scored 3, so the weights are as they were"):
        agent.tune_weights(lambda _: 3, tries=10)
    with pytest.raises(ZeroDivisionError):
        agent.tune_weights(lambda _: 1 / 0, tries=10)
    with pytest.raises(ConfigError, match="score: returned None; expected one number"):
        agent.tune_weights(lambda _: None)
    with pytest.raises(ConfigError, match="tries: expected a whole number of at least 10"):
        agent.tune_weights(fragile, tries=2.5)
    assert agent.problem.R == R
    economic = cart(Q=None, R=None, stage_cost=lambda x, u: u[0] ** 2)
    with pytest.raises(ConfigError, match="nothing to tune"):
        Agent(economic).tune_weights(fragile)
