"""Choosing a backend, the agreement of the two, and the cache of compiled code."""

import os
import signal
import stat
import subprocess
import sys

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, ConfigError, Constraint, Problem
from foresee_agent.backends import compiled, hot, native, toolchain
from foresee_agent.backends.hot import Hot
from foresee_bench.baselines.compiler import compiled as compiled_casadi
from support import ENV, cart, cart_step, drive, flights

pytestmark = pytest.mark.usefixtures("optimised")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "task", "settings"),
    [
        ("foresee", "planar_quadrotor", {}),
        # A second start takes 18 more iterations here, and leaves rounding of 1e-6 that this loop amplifies.
        ("foresee", "turbulent_quadrotor", {"sigma_points": "genut", "first_iterations": 8}),
        ("foresee", "unicycle", {}),
        ("foresee", "leader_follower", {}),
        ("foresee", "benchmark_2d", {"policy": "linear"}),
        ("foresee", "planar_quadrotor", {"policy": "geometric"}),
    ],
)
def test_the_backends_fly_alike(algo, task, settings):
    in_c, in_jax = (flights(algo, task, backend=b, **settings)[0] for b in ("native", "jax"))
    size = np.abs(in_jax["action"]).max(axis=0)
    np.testing.assert_allclose(in_c["action"] / size, in_jax["action"] / size, atol=2e-3)
    assert in_c["status"].tolist() == in_jax["status"].tolist()


def scaled(factor, x):
    return factor * jnp.sin(x)


def spectral(factor, x):
    return factor * jnp.fft.fft(x).real


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """An empty cache, and a list of the C that is compiled."""
    monkeypatch.setenv("FORESEE_CACHE_DIR", str(tmp_path))
    seen, build = [], toolchain.Toolchain.build
    monkeypatch.setattr(
        toolchain.Toolchain, "build", lambda tools, files: seen.append(files) or build(tools, files)
    )
    hot._notify.cache_clear()
    return seen


def in_a_new_process(function=scaled, tree=None):
    native._library.cache_clear()
    return Hot(function, np.array([2.0]) if tree is None else tree, 2, "native")([0.5, 1.0])


RIGHT = pytest.approx(2 * np.sin([0.5, 1.0]))


@pytest.mark.slow
def test_goals_bounds_constants_and_weights_compile_nothing(builds):
    def problem(goal, most, wall):
        limit = Constraint(lambda x, constants: constants[0] - x[0], name="my wall")
        given = {"input_bounds": ([-most], [most]), "constraints": [limit], "constants": [wall]}
        return cart(reference=[goal, 0], **given)

    ends = []
    for seed, numbers in enumerate([(1.0, 2.0, 0.8), (2.0, 3.0, 1.5)]):
        rng, agent = (
            np.random.default_rng(seed),
            Agent(problem(*numbers), gp={"inducing_points": 8}),
        )
        x, u = rng.uniform(-2, 2, (60, 2)), rng.uniform(-2, 2, (60, 1))
        agent.learn((x, u, np.array(list(map(cart_step, x, u))) + rng.normal(0, 1e-3, x.shape)))
        ends.append(drive(agent, [0, 0], 40)[0][-1, 0])
    assert ends == pytest.approx([0.8, 1.5], abs=0.05)
    assert len(builds) == 1 and not any("wall" in file for file in builds[0])


@pytest.mark.parametrize("compiler", ["/nowhere/cc", "false", "'"])
def test_without_a_compiler_auto_says_so_once_and_native_refuses(builds, monkeypatch, compiler):
    monkeypatch.setenv("CC", compiler)
    with pytest.warns(UserWarning, match="runs on JAX.*C compiler") as notices:
        programs = [Hot(scaled, np.array([2.0]), size, "auto") for size in (2, 3)]
    assert len(notices) == 1 and programs[0]([0.5, 1.0]) == RIGHT
    with pytest.raises(ConfigError, match=r"backend: .*C compiler"):
        in_a_new_process()


def delicate(factor, x):
    return [jnp.exp(x), jnp.round(3 * x), jnp.isnan(jnp.log(-x)), x * 1e-300 * factor, x + 0.1]


def script(folder, line):
    path = folder / "my tools" / "cc"
    path.parent.mkdir()
    path.write_text(f"#!/bin/sh\nexec {line}\n")
    path.chmod(0o700)
    return path


@pytest.mark.parametrize(
    "compiler",
    [
        "cc -Ofast",
        "cc -O2 -ffast-math",
        "cc -funsafe-math-optimizations -ffinite-math-only",
        "cc -fassociative-math -fno-signed-zeros -fno-trapping-math -fsingle-precision-constant",
        "'{}' -O2",
        "{}",
    ],
)
def test_fast_math_is_undone(builds, monkeypatch, tmp_path, compiler):
    monkeypatch.setenv("CC", compiler.format(script(tmp_path, '/usr/bin/env cc -Ofast "$@"')))
    x = np.linspace(0.54, 0.9, 16)
    wanted = np.r_[np.exp(x), np.round(3 * x), np.ones(16), x * 1e-300 * 1e-10, x + 0.1]
    found = Hot(delicate, np.array([1e-10]), 16, "native")(x)
    np.testing.assert_allclose(found, wanted, rtol=1e-12)
    v = ca.SX.sym("v")
    (baseline,) = compiled_casadi(ca.Function("f", [v], [ca.vertcat(v + 0.1, v * 1e-310)]))
    assert baseline(1.0).full().ravel().tolist() == [1.1, 1e-310]
    assert np.float64(1e-300) * 1e-10 > 0  # nothing has set this process to flush to zero


@pytest.mark.parametrize("flag", ["-ffast-math", "-freciprocal-math"])
def test_a_compiler_that_insists_on_fast_math_is_refused(builds, monkeypatch, tmp_path, flag):
    monkeypatch.setenv("CC", str(script(tmp_path, f'/usr/bin/env cc "$@" {flag}')))
    for _ in range(2):  # the first try must leave nothing in the cache
        with pytest.raises(ConfigError, match="fast-math"):
            in_a_new_process()


def long_chain(x, u):
    for _ in range(200):
        x = x + 0.01 * jnp.array([x[1], u[0] - jnp.sin(x[0])])
    return x


def stepped(problem, x, u):
    return {"next": problem.dynamics(x, u, 0.0).mean, "positive": x > 0}


def test_a_long_model_is_not_given_to_xla(x64, monkeypatch):
    monkeypatch.setattr(compiled, "executable", None)
    x, u = np.array([0.5, -1.0]), np.ones(1)
    found = compiled.call(stepped, cart(dynamics=long_chain), x, u)
    np.testing.assert_allclose(found["next"], long_chain(x, u), rtol=1e-12)
    assert found["positive"].dtype == bool and found["positive"].tolist() == [True, False]


def test_a_model_without_a_form_in_c_runs_on_jax(builds):
    with pytest.warns(UserWarning, match="no form in C: it uses values of the type complex"):
        assert Hot(spectral, np.array([2.0]), 2, "auto")([1.0, 3.0]) == pytest.approx([8, -4])
    with pytest.raises(ConfigError, match="no form in C"):
        in_a_new_process(spectral)


def test_a_checkpoint_does_not_choose_the_backend(tmp_path):
    Agent(cart(), backend="native").save(tmp_path / "agent.npz")
    agent = Agent(cart(), backend="jax")
    agent.load(tmp_path / "agent.npz")
    assert agent._settings.backend == "jax"


def test_our_own_program_is_found_without_tracing_and_only_for_its_model(builds, monkeypatch):
    def first_action(gain):
        native._library.cache_clear()
        x, u = ca.SX.sym("x"), ca.SX.sym("u")
        model = ca.Function("f", [x, u], [x + gain * u])
        problem = Problem(model, dt=1.0, reference=[1.0], R=1e-6, input_bounds=([-9], [9]))
        return Agent(problem, horizon=2).select_action([0.0])[0]

    assert [*map(first_action, (0.5, 0.25))] == pytest.approx([2, 4], rel=1e-3)
    monkeypatch.setattr(native, "translate", None)
    assert [*map(first_action, (0.5, 0.25))] == pytest.approx([2, 4], rel=1e-3)


def test_code_is_kept_privately_for_one_processor(builds, tmp_path, monkeypatch):
    assert in_a_new_process() == RIGHT and in_a_new_process() == RIGHT and len(builds) == 1
    assert stat.S_IMODE((tmp_path / "native").stat().st_mode) == 0o700
    monkeypatch.setenv("CC", "cc -DANOTHER_FEATURE")
    assert in_a_new_process() == RIGHT and len(builds) == 2


@pytest.mark.parametrize("kind", ["*.so", "*.json"])
def test_a_damaged_file_is_made_again(builds, tmp_path, kind):
    in_a_new_process()
    (path,) = (tmp_path / "native").glob(kind)
    content = path.read_bytes()
    path.unlink()  # this process has the old one mapped
    path.write_bytes(content[: len(content) // 2])
    assert in_a_new_process() == RIGHT and in_a_new_process() == RIGHT and len(builds) == 2


def test_no_code_is_run_from_a_folder_that_others_can_write_to(builds, tmp_path):
    in_a_new_process()
    (tmp_path / "native").chmod(0o777)
    with pytest.warns(UserWarning, match="not private"):
        assert in_a_new_process() == RIGHT
    assert len(builds) == 2


def test_a_cache_that_cannot_be_written_costs_only_time(builds, tmp_path):
    (tmp_path / "native").touch()
    assert in_a_new_process() == RIGHT


SCRIPT = """
import os, signal, sys
import jax.numpy as jnp, numpy as np
from foresee_agent.backends.hot import Hot
if sys.argv[1] == "killed":  # with the library written, but not yet in its place
    os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
print(*Hot(lambda factor, x: factor * jnp.sin(x), np.array([2.0]), 2, "native")([0.5, 1.0]))
"""


def test_processes_share_the_cache_though_one_is_killed_while_writing(builds):
    env = {**os.environ, "PYTHONPATH": ENV["PYTHONPATH"]}  # with the fixtures' cache and compiler

    def start(fate):
        return subprocess.Popen(
            [sys.executable, "-c", SCRIPT, fate], env=env, stdout=subprocess.PIPE
        )

    with start("killed") as killed:
        assert killed.wait() == -signal.SIGKILL
    for process in [start("whole") for _ in range(2)]:
        assert [*map(float, process.communicate()[0].split())] == RIGHT
    assert in_a_new_process() == RIGHT and not builds
