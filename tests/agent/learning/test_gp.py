import dataclasses

import jax
import numpy as np
import pytest
import tinygp

from foresee_agent import ConfigError, GaussianProcess, Problem, Transitions, collect
from foresee_agent.backends.precision import float64
from foresee_agent.learning import fitting
from foresee_envs import PlanarQuadrotor
from support import NOISE, A, B, cart, slopes


def data(count=80, seed=0, noise=1e-3):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(-2, 2, (count, 2)), rng.uniform(-2, 2, (count, 1))
    bend = 0.2 * np.c_[np.sin(2 * x[:, 1]), np.cos(x[:, 0]) * u[:, 0]]
    return Transitions(x, u, x @ A.T + u @ B.T + bend + noise * rng.normal(size=x.shape))


def predictions(gp, rows, problem=None):
    return jax.jit(jax.vmap(gp.model(problem or cart())))(rows.state, rows.action)


@pytest.mark.parametrize(
    ("name", "kernel"), [("rbf", tinygp.kernels.ExpSquared), ("matern", tinygp.kernels.Matern52)]
)
def test_the_exact_posterior_matches_tinygp(name, kernel, x64):
    gp = GaussianProcess.fit(
        cart(), data(40, noise=0.02), kernel=name, inducing_points=0, trend=False
    )
    p, z = gp.posterior, np.random.default_rng(1).uniform(-3, 3, (7, 3))
    mean, variance = (
        np.array(part) for part in zip(*(p(row, np.zeros(2), np) for row in z), strict=True)
    )

    @jax.jit
    def oracle(signal, noise, y):
        shape = signal * kernel(distance=tinygp.kernels.L2Distance())
        process = tinygp.GaussianProcess(shape, gp.inputs * p.inverse_lengths, diag=noise)
        return process.predict(y, z * p.inverse_lengths, return_var=True)

    for j in range(2):
        wanted = oracle(p.signal[j], gp.noise[j], gp.targets[:, j])
        np.testing.assert_allclose(mean[:, j] - p.offset[j], wanted[0], atol=1e-6)
        np.testing.assert_allclose(variance[:, j], wanted[1], atol=1e-6)


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
def test_the_evidence_gradient_matches_finite_differences(kernel):
    rng = np.random.default_rng(0)
    args, logs = (
        (rng.normal(size=(20, 3)), rng.normal(size=(20, 2)), kernel),
        rng.normal(size=7) / 2,
    )
    wanted = slopes(lambda v: fitting.evidence(v, *args)[0], logs)
    np.testing.assert_allclose(fitting.evidence(logs, *args)[1], wanted, atol=1e-6)


@pytest.mark.parametrize("inducing", [0, 40])
def test_it_learns_the_residual_and_knows_how_well(inducing, x64):
    problem, fresh = cart(process_cov=0), data(500, seed=1, noise=0.01)
    gp = GaussianProcess.fit(problem, data(150, noise=0.01), inducing_points=inducing)
    mean, cov = predictions(gp, fresh, problem)[:2]
    miss = fresh.next_state - np.asarray(mean)
    assert miss.std() < 0.025
    assert 0.9 < np.mean(np.abs(miss) < 1.96 * np.sqrt(np.diagonal(cov, axis1=1, axis2=2))) < 0.995
    far = predictions(gp, Transitions([[30.0, 30.0]], [[0.0]], [[0, 0]]), problem).cov[0]
    assert np.trace(far) > 20 * np.trace(cov, axis1=1, axis2=2).mean()


def test_correlated_noise_is_measured_once(x64):
    rng, rows = np.random.default_rng(0), data(1000)
    following = rows.state @ A.T + rows.action @ B.T + rng.multivariate_normal([0, 0], NOISE, 1000)
    rows = Transitions(rows.state, rows.action, following)
    for problem in (cart(), cart(dynamics=lambda x, u: (A @ x + B @ u, NOISE / 2))):
        cov = predictions(GaussianProcess.fit(problem, rows), rows, problem).cov
        np.testing.assert_allclose(cov.mean(axis=0), NOISE, rtol=0.25)


def test_chosen_inputs_and_outputs():
    gp = GaussianProcess.fit(cart(), data(), inputs=[1], outputs=[0])
    here, there = (
        gp.posterior(np.array([x, 0.7, u]), np.zeros(2), np)[0] for x, u in ((0, 0), (2, -1))
    )
    np.testing.assert_allclose([here, there], [[0.2 * np.sin(1.4), 0]] * 2, atol=5e-3)


@pytest.mark.parametrize("rows", [np.zeros(30, int), np.arange(30) % 3, np.arange(1)])
def test_constant_duplicate_and_single_rows_give_a_finite_model(rows, x64):
    whole = data()
    few = Transitions(*(part[rows] for part in dataclasses.astuple(whole)))
    mean, cov = predictions(GaussianProcess.fit(cart(), few), whole)[:2]
    assert np.isfinite(mean).all() and (np.linalg.eigvalsh(cov) >= 0).all()
    np.testing.assert_allclose(mean[0], whole.next_state[0], atol=0.01)


def test_save_and_load(tmp_path, x64):
    gp = GaussianProcess.fit(cart(), data(), kernel="Matern")
    gp.save(tmp_path / "gp.npz")
    a, b = predictions(gp, data()), predictions(GaussianProcess.load(tmp_path / "gp.npz"), data())
    assert (a.mean == b.mean).all() and (a.cov == b.cov).all()


def test_collected_transitions_are_seeded_and_clear_of_the_ground():
    with PlanarQuadrotor() as env:
        problem = env.problem({"M": 0.0189})
        a, b, c = (collect(env, problem, 60, seed) for seed in (0, 0, 1))
    assert len(a) == 60 and (a.next_state == b.next_state).all() and (a.action != c.action).any()
    assert a.state[:, 2].min() > 0.03 and a.action.max() <= 0.2


def test_bad_data_is_named():
    with pytest.raises(ConfigError, match="next_state: expected finite"):
        Transitions([[0, 0]], [[0]], [[0, np.nan]])
    with pytest.raises(ConfigError, match="expected 2 states and 1 inputs, got 3"):
        GaussianProcess.fit(cart(), Transitions(np.ones((4, 3)), np.ones((4, 1)), np.ones((4, 3))))
    with pytest.raises(ConfigError, match="outputs: expected distinct indices"):
        GaussianProcess.fit(cart(), data(), outputs=[2])


@pytest.mark.parametrize("seed", range(6))
def test_a_wrong_mass_scales_a_load_that_the_log_never_had(seed):
    def prior(x, u, constants):
        return x + 0.1 * (u + constants)

    rng, problem = (
        np.random.default_rng(seed),
        Problem(prior, dt=0.1, reference=[0], input_bounds=([-1], [1]), constants=[0.0]),
    )
    x, u = rng.uniform(-1, 1, (2, 100, 1))
    data = x, u, x + 0.1 * u / 1.6 + rng.normal(0, 1e-4, x.shape)
    gp = GaussianProcess.fit(problem, data, kernel="none", noise="constant")
    with float64():
        loaded = gp.model(problem.replace(constants=[0.4]))(np.zeros(1), np.zeros(1)).mean
    assert float(loaded[0]) == pytest.approx(0.1 * 0.4 / 1.6, abs=1e-3)
