"""The speed study's acados row. What needs acados runs only where it is installed."""

import functools
import tempfile

import numpy as np
import pytest

from foresee_agent import ConfigError, Constraint
from foresee_bench import NominalMpc
from foresee_bench.baselines import acados_install
from foresee_bench.baselines.acados_mpc import AcadosMpc
from foresee_bench.baselines.acados_step import step_in_python
from foresee_bench.baselines.acados_zoro import AcadosZoro
from foresee_bench.studies import speed
from support import cart, cart_step, drive, flights

TROUBLE = acados_install.trouble()
needs_acados = pytest.mark.skipif(bool(TROUBLE), reason=f"acados {TROUBLE}")


@needs_acados
def test_it_solves_the_nominal_mpcs_problem_and_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    rows = [Constraint.linear([0, -2], lower=-1.6), Constraint.linear([1, 0.5], upper=1.1)]
    problem = cart(constraints=rows)
    acados = AcadosMpc(problem)
    assert not list(tmp_path.iterdir())
    states = drive(acados, [0, 0], 25)[0]
    expected = drive(NominalMpc(problem, solver="rti"), [0, 0], 25)[0]
    np.testing.assert_allclose(states, expected, atol=3e-3)
    assert 0.79 < states[:, 1].max() < 0.8 and 1.09 < (states @ [1, 0.5]).max() < 1.1

    acados._step = functools.partial(step_in_python, acados._solver, acados._x, acados._u)
    acados.reset()
    np.testing.assert_allclose(drive(acados, [0, 0], 25)[0], states, atol=1e-3)
    acados.reset()
    acados.select_action([1.15, 0])  # beyond a row, but able to be inside it after one step
    assert acados.status == 0


@needs_acados
@pytest.mark.parametrize("in_c", [True, False])
def test_its_two_phases_and_its_skipped_steps_keep_to_the_plan_of_an_exact_model(in_c):
    whole, split, skipping = (AcadosMpc(cart(), horizon=40, every=every) for every in (1, 1, 3))
    for acados in () if in_c else (split, skipping):
        acados._step = functools.partial(step_in_python, acados._solver, acados._x, acados._u)
    states = drive(whole, [0, 0], 12)[0]
    for k, x in enumerate(states[:-1]):
        np.testing.assert_allclose(cart_step(x, split.select_action(x)), states[k + 1], atol=2e-3)
        split.prepare()
        unread = x if k % 3 == 0 else x + 5
        u = skipping.select_action(unread)
        np.testing.assert_allclose(cart_step(x, u), states[k + 1], atol=2e-3)


@needs_acados
def test_it_flies_the_wall_study_as_well_as_the_nominal_mpc():
    algo, settings = next(iter(speed.ACADOS.values()))
    flown = flights(algo, "planar_quadrotor", 2, **settings)
    (nominal,) = flights("nominal_mpc", "planar_quadrotor", **settings)
    for episode in flown:
        assert episode["cost"] == pytest.approx(nominal["cost"], rel=1e-3)
        assert not episode["violations"]


@pytest.mark.slow
@pytest.mark.skipif(not acados_install.zoro_description(), reason="no acados with Riccati zoRO")
@pytest.mark.parametrize("row", [[1, 0], [1, 0.01]], ids=["a bound", "a general row"])
def test_zoro_keeps_its_quantile_of_the_noise_from_a_constraint(row):
    wall = Constraint.linear(row, upper=0.9)
    problem = cart(constraints=[wall], process_cov=np.diag([0.01**2, 0]))
    zoro = AcadosZoro(problem, risk=0.025)
    states = drive(zoro, [0, 0], 40)[0]
    assert zoro.status == 0 and 1.96 * 0.01 < 0.9 - (states @ row).max() < 4 * 0.01
    zoro._step = functools.partial(step_in_python, zoro._solver, zoro._x, zoro._u, zoro=True)
    zoro.reset()
    np.testing.assert_allclose(drive(zoro, [0, 0], 40)[0], states, atol=2e-3)


def test_zoro_says_when_there_is_no_acados(monkeypatch):
    monkeypatch.setattr(acados_install, "_find", lambda: None)
    with pytest.raises(ConfigError, match="no acados that has zoRO"):
        AcadosZoro(cart())


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"reference": [[0, 0], [1, 0]]}, "a moving reference"),
        ({"constraints": [Constraint(lambda x: 1 - x @ x)]}, "a constraint that is not linear"),
        ({"dynamics": lambda x, u, t: x + t * u}, "dynamics that depend on the time"),
    ],
)
def test_what_it_cannot_take_is_named(changes, named):
    with pytest.raises(ConfigError, match=f"cannot take {named}"):
        AcadosMpc(cart(**changes))


def test_the_speed_study_times_each_call_of_the_real_time_iteration_into_compiled_code():
    mpc, seconds = NominalMpc(cart(), solver="rti"), []
    drive(mpc, [0, 0], 2)
    with speed.timing_compiled_code(seconds):
        mpc.select_action([0.1, 0.1])
    mpc.select_action([0.1, 0.1])
    assert len(seconds) >= 4 and min(seconds) > 0  # three CasADi functions, and the QP


def test_the_speed_study_has_each_row_or_says_why_not(tmp_path, monkeypatch):
    monkeypatch.setattr(speed, "OURS", {})
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    configs, note = speed.entrants()
    assert not configs.keys() & {*speed.ACADOS, *speed.COMPILED}
    assert "compiler did not start" in note and f"acados {TROUBLE or 'needs make'}" in note
