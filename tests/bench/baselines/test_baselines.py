import subprocess
import sys
import tempfile

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import ConfigError, Constraint, Status
from foresee_bench import classics
from foresee_bench.baselines import compiler
from foresee_bench.baselines.mpc import CautiousMpc, LinearizedMpc, NominalMpc
from support import ENV, NOISE, A, B, cart, cart_step, drive

SOLVERS = ["fatrop", "ipopt", "rti"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", [NominalMpc, LinearizedMpc])
def test_the_plan_agrees_with_cvxpy(kind, solver):
    u, x, cost, limits, path = cp.Variable((10, 1)), np.array([0.6, 1.1]), 0, [], []
    for k in range(10):
        x = A @ x + B @ u[k]
        cost += 5 * (x[0] - 1) ** 2 + 0.05 * (x[1] ** 2 + u[k, 0] ** 2)
        limits, path = [*limits, x[0] <= 1.02, cp.abs(u[k]) <= 2], [*path, x]
    cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
    mpc = kind(cart(), solver=solver, terminal_cost=False, backoff=0)
    assert mpc.select_action([0.6, 1.1])[0] == pytest.approx(u.value[0, 0], abs=0.03)
    np.testing.assert_allclose(mpc.report.mean[1:], [x.value for x in path], atol=0.02)
    assert mpc.report.status == Status.FEASIBLE and mpc.report.solver_status == "solved"


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("limit", [2.0, np.inf])
def test_the_cautious_plan_keeps_its_tightened_distance(solver, limit):
    mpc = CautiousMpc(
        cart(reference=[1.5, 0], input_bounds=([-limit], [limit])), solver=solver, backoff=0
    )
    drive(mpc, [0.9, 0], 15)
    mean, cov = mpc.report.mean, mpc.report.cov
    np.testing.assert_allclose(cov[1], NOISE)
    assert cov[5, 0, 0] > 2 * NOISE[0, 0]
    assert (mean[1:, 0] + 1.96 * np.sqrt(cov[1:, 0, 0])).max() == pytest.approx(1.02, abs=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_trouble_is_reported(solver):
    mpc = CautiousMpc(
        cart(
            dynamics=lambda x, u: (
                cart_step(x, u) + 0 * jnp.sqrt(5 - x[0]) + 1e-9 * jnp.log(5 - x[0])
            )
        ),
        solver=solver,
    )
    assert (
        mpc.select_action([1.5, 0])[0] == pytest.approx(-2, abs=0.01)
        and mpc.report.status == Status.INFEASIBLE
    )
    assert abs(mpc.select_action([9, 0])[0]) <= 2 and mpc.report.status == Status.MODEL_FAILED


@pytest.mark.parametrize("solver", ["ipopt", "rti"])
def test_only_the_optimised_tightening_sees_that_its_input_makes_noise(solver):
    def shaky(x, u):
        return cart_step(x, u), B @ B.T * (1e-4 + u[0] ** 2)

    problem = cart(dynamics=shaky, process_cov=0, constraints=[], input_bounds=([-99], [99]))
    lagged, optimised = (
        CautiousMpc(problem, solver=solver, tightening=kind).select_action([0, 0])[0]
        for kind in ("lagged", "optimised")
    )
    assert 0 < optimised < 0.9 * lagged
    with pytest.raises(ConfigError, match="solver: expected ipopt or rti"):
        CautiousMpc(problem, tightening="optimised")


@pytest.mark.parametrize("solver", ["fatrop", "rti"])
def test_one_wild_observation_leaves_the_backoff_as_it_was(solver):
    mpc, ends = NominalMpc(cart(reference=[1.5, 0]), solver=solver), []
    for second in (0.9, 300.0):
        mpc.reset()
        for position in (0.9, second):
            mpc.select_action([position, 0])
        assert (mpc.report.status == Status.FEASIBLE) == (second < 1)
        ends.append(drive(mpc, [0.9, 0], 20)[0][-1, 0])
    assert ends[1] == pytest.approx(ends[0], abs=1e-4) and 1.015 < ends[0] < 1.02


@pytest.mark.parametrize(("backoff", "way"), [(None, 1), (0.02, -1)])
def test_the_terminal_centre_keeps_more_room_than_the_plan(backoff, way):
    wall = Constraint.linear([2.0, 0.0], *sorted([way * 2.04, -way * 9]))
    problem = cart(reference=[way * 1.5, 0], constraints=[wall])
    mpc = CautiousMpc(problem, solver="rti", backoff=backoff)
    drive(mpc, [way * 0.9, 0], 10)
    kept = 1.96 * np.sqrt(mpc.report.cov[-1, 0, 0]) + (backoff or 0)
    centre = mpc._found[1].now.end[0]
    np.testing.assert_allclose(centre, [way * (1.02 - 1.5 * kept), 0], atol=1e-4)


def test_fatrop_returns_from_a_model_that_fails_further_along_its_plan():
    script = """
import jax.numpy as jnp
from foresee_bench import NominalMpc
from support import cart, cart_step, drive
mpc = NominalMpc(cart(dynamics=lambda x, u: cart_step(x, u) + 1e-3 * jnp.sqrt(0.5 - x[0])))
print(abs(drive(mpc, [0, 0], 4)[1]).max())
"""  # in a process of its own, since a hang in C cannot be interrupted
    done = subprocess.run(
        [sys.executable, "-c", script], env=ENV, capture_output=True, check=True, timeout=120
    )
    assert 0 < float(done.stdout) <= 2 + 1e-6


@pytest.mark.skipif(bool(compiler.trouble()), reason="needs a C compiler")
@pytest.mark.parametrize("solver", ["fatrop", "rti"])
def test_compiled_code_gives_the_same_actions_and_leaves_no_files(solver, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    problem = cart(dynamics=lambda x, u: cart_step(x, u) - 0.02 * jnp.sin(x))
    plain, fast = (
        drive(CautiousMpc(problem, solver=solver, horizon=4, compiled=flag), [0.7, 0.5], 8)[1]
        for flag in (False, True)
    )
    np.testing.assert_allclose(fast, plain, atol=1e-6)
    assert not list(tmp_path.iterdir())


def test_compiling_without_a_compiler_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    with pytest.raises(ConfigError, match="compiled: the C compiler did not start"):
        NominalMpc(cart(), compiled=True)


def test_further_starts_find_the_swing_up_with_one_swing():
    env, problem = classics.pendulum()
    mpc = NominalMpc(problem, horizon=30, solver="ipopt", terminal_cost=True, starts=12)
    x, cost = env.reset(seed=0)[0], 0.0
    for _ in range(60):
        x, reward, *_ = env.step(mpc.select_action(x))
        cost -= reward
    assert cost < 59  # two swings cost over 73


def test_further_starts_leave_a_convex_problem_as_it_is():
    one, many = (NominalMpc(cart(), starts=n, backoff=0).select_action([0.6, 1.1]) for n in (1, 4))
    assert many == pytest.approx(one, abs=1e-3)
    with pytest.raises(ConfigError, match="starts"):
        NominalMpc(cart(), starts=2, solver="rti")
