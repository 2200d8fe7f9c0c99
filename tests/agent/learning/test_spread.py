"""The learned spread, against the noise that made the data."""

import warnings

import jax
import numpy as np
import pytest

from foresee_agent import ConfigError, FormatError, GaussianProcess, Transitions
from foresee_bench import CautiousMpc
from support import FIXTURES, A, B, cart

PROBLEM = cart(process_cov=0.0)
SHAPES = {
    "jet": lambda x, u: 0.02 + 0.2 * np.exp(-((x[:, 0] / 0.5) ** 2)),
    "speed": lambda x, u: 0.02 + 0.1 * np.abs(x[:, 1]),
    "input": lambda x, u: np.hypot(0.01, 0.1 * u[:, 0]),
    "constant": lambda x, u: np.full(len(x), 0.05),
}
pytestmark = pytest.mark.usefixtures("x64")


def plant(x, u):
    return x @ A.T + 0.6 * u @ B.T


def logged(sd=SHAPES["constant"], count=300, seed=0, law=None, draw=None, push=lambda x, u: 0.0):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(-2, 2, (count, 2)), rng.uniform(-2, 2, (count, 1))
    u = u if law is None else law(x)
    noise = (draw or rng.standard_normal)((count, 2)) * np.c_[np.full(count, 0.002), sd(x, u)]
    return x, u, plant(x, u) + noise + push(x, u)


def quiet_fit(rows, problem=PROBLEM, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return GaussianProcess.fit(problem, rows, **settings)


def predicted(gp, x, u):
    mean, cov = jax.jit(jax.vmap(gp.model(PROBLEM)))(x, u)[:2]
    return np.asarray(mean), np.sqrt(np.diagonal(cov, axis1=1, axis2=2))


@pytest.mark.parametrize("name", SHAPES)
def test_the_noise_is_learned_where_it_is_strong_and_where_it_is_weak(name):
    gp = quiet_fit(logged(SHAPES[name], 600), kernel="none")
    assert (gp.posterior.shape is None) == (name == "constant")
    x, u, following = logged(SHAPES[name], 6000, seed=1)
    mean, sd = predicted(gp, x, u)
    inside = np.abs(following - mean) < 1.96 * sd
    for third in np.array_split(np.argsort(SHAPES[name](x, u)), 3):
        assert inside[third].mean(axis=0) == pytest.approx([0.95, 0.95], abs=0.03)


def push(x, u):
    return np.outer(0.3 * np.exp(-((x[:, 0] / 0.3) ** 2)) + 0.1 * np.sin(x[:, 1] + u[:, 0]), [0, 1])


def test_a_narrow_push_beside_a_broad_one_is_learned_and_stored(tmp_path):
    gp = quiet_fit(logged(SHAPES["input"], 400, push=push))
    assert gp.posterior.detail is not None and gp.posterior.shape is not None
    x, u, _ = logged(seed=1)
    single = quiet_fit(logged(SHAPES["input"], 400, push=push), inducing_points=24)
    errors = [np.std(predicted(g, x, u)[0] - plant(x, u) - push(x, u)) for g in (gp, single)]
    assert errors[0] < errors[1] / 2
    gp.save(tmp_path / "gp")
    np.testing.assert_array_equal(
        predicted(GaussianProcess.load(tmp_path / "gp"), x, u), predicted(gp, x, u)
    )


def test_a_version_2_file_predicts_as_it_did(tmp_path):
    gp, then = GaussianProcess.load(FIXTURES / "gp_v2.npz"), np.load(FIXTURES / "gp_v2_says.npz")
    np.testing.assert_allclose(predicted(gp, then["x"], then["u"]), then["said"], atol=1e-9)
    damaged = dict(np.load(FIXTURES / "gp_v2.npz")) | {"shape.heights": np.zeros(3)}
    np.savez(tmp_path / "gp.npz", **damaged)
    with pytest.raises(FormatError, match=r"'shape\.heights' has shape"):
        GaussianProcess.load(tmp_path / "gp.npz")


def test_cautious_mpc_predicts_with_the_learned_noise():
    mpc = CautiousMpc(PROBLEM, horizon=3, solver="ipopt", gp={"kernel": "none"})
    mpc.learn(logged(SHAPES["jet"], 600))
    for x in np.array([[0.0, 0.0], [-1.5, 0.0]]):
        mpc.reset()
        mpc.select_action(x)
        wanted = SHAPES["jet"](x[None], None)[0]
        assert mpc.report.cov[1, 1, 1] ** 0.5 == pytest.approx(wanted, rel=0.25)


def test_declared_noise_is_not_counted_twice():
    rng, (x, u, following) = np.random.default_rng(2), logged(count=1500)
    seen = x + rng.normal(0, 0.04, x.shape), u, following + rng.normal(0, 0.04, x.shape)
    gp = quiet_fit(seen, PROBLEM.replace(observation_cov=0.04**2), kernel="none")
    np.testing.assert_allclose(np.diag(gp.posterior.noise_cov), [0, 0.05**2], atol=4e-4)

    def declaring(x, u):
        return A @ x + B @ u, np.diag([0.0, 1.0]) * (0.1 * u[0]) ** 2

    gp = quiet_fit(
        logged(SHAPES["input"], 1500), PROBLEM.replace(dynamics=declaring), kernel="none"
    )
    assert gp.posterior.shape is None and gp.posterior.noise_cov[1, 1] < 0.03**2


@pytest.mark.parametrize(
    ("law", "notice"),
    [
        (lambda x: -x @ [[0.5], [0.4]], "input 0 only follows"),
        (lambda x: 0 * x[:, :1] + 0.3, "input 0 never"),
    ],
)
def test_an_input_that_the_log_does_not_excite_is_doubted(law, notice):
    with pytest.warns(UserWarning, match=notice):
        gp = GaussianProcess.fit(PROBLEM, logged(lambda x, u: 0 * x[:, 0] + 1e-3, 100, law=law))
    x, u, _ = logged(seed=1)
    mean, sd = predicted(gp, x, u)
    assert np.abs((mean - plant(x, u)) / sd).max() < 3
    assert predicted(gp, x, law(x))[1].max() < 3e-3


@pytest.mark.parametrize("column", [0, 2])
def test_glitches_are_named_and_leave_no_trace(column):
    rows = logged()
    clean = quiet_fit([np.delete(part, [17, 203], axis=0) for part in rows], kernel="none")
    rows[column][[17, 203], 1] += [3.0, -40.0]
    with pytest.warns(UserWarning, match="set aside rows 17, 203 of"):
        gp = GaussianProcess.fit(PROBLEM, rows, kernel="none")
    np.testing.assert_allclose(gp.posterior.noise_cov, clean.posterior.noise_cov)


@pytest.mark.parametrize("seed", range(3))
def test_heavy_tails_are_kept(seed):
    rng = np.random.default_rng(seed)
    for draw in (
        lambda size: rng.standard_t(3, size),
        lambda size: rng.normal(size=size) * np.where(rng.random(size) < 0.05, 10, 1),
    ):
        assert len(quiet_fit(logged(draw=draw), kernel="none").inputs) == 300


def test_the_prior_is_kept_for_a_state_that_it_predicts_better():
    x, u, following = logged(count=100)
    x[:, 0] = np.sort(x[:, 0])
    following = plant(x, u) + np.outer(np.repeat([1, -1, 1, -1, 1], 20), [0.01, 0])  # slow noise
    following[:, 0] += 0.4 * u[:, 0] * B[0, 0]
    kept, plain = (quiet_fit((x, u, following), safeguards=on) for on in (True, False))
    prior = x @ A.T + u @ B.T
    assert np.abs(predicted(plain, x, u)[0] - prior)[:, 0].max() > 5e-3
    np.testing.assert_allclose(
        predicted(kept, x, u)[0], np.c_[prior[:, 0], following[:, 1]], atol=1e-4
    )


def test_logs_as_people_have_them():
    x, u, following = logged(count=20)
    np.testing.assert_array_equal(quiet_fit((x, u[:, 0], following)).inputs, np.c_[x, u])
    u[[3, 11]] = np.nan
    with pytest.raises(ConfigError, match=r"action: .* NaN or infinity in rows 3, 11"):
        Transitions(x, u, following)
    with pytest.raises(ConfigError, match="got a tuple of 2"):
        GaussianProcess.fit(PROBLEM, (x, u))
