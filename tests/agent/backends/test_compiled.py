"""The two short cuts in compiling, each against the plain way."""

import functools

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, from_casadi
from foresee_agent.backends import compiled, one_kernel
from foresee_agent.learning.regulator import Regulator
from foresee_agent.problem.casadi_bridge import Converted
from foresee_agent.problem.states import unbiased
from support import NOISE, cart, cart_step, drive

needs_kernel = pytest.mark.skipif(not one_kernel._TESTED, reason="not asked of this JAX")


def is_one_kernel(program):
    entry = program._run.as_text().partition("ENTRY")[2]
    return "xla_cpu_small_call" in entry and "fusion(" not in entry


@needs_kernel
def test_an_agent_flies_alike_with_one_kernel_and_with_many(monkeypatch):
    def flown(model):
        agent = Agent(cart(), model=model)
        return drive(agent, [0, 0], 15)[1], is_one_kernel(agent._pilot._step._run)

    fast, whole = flown(None)
    monkeypatch.setattr(one_kernel, "_TESTED", False)
    plain, also = flown(lambda x, u: (cart_step(x, u), NOISE))
    assert whole and not also
    np.testing.assert_allclose(fast, plain, atol=1e-5)


def everyday(matrix, x, xp=jnp):
    names = "abs arccos arcsin arctan ceil cos cosh exp expm1 floor log log1p round sign sin sinh"
    parts = [getattr(xp, name)(x) for name in f"{names} sqrt square tan tanh".split()]
    parts += [xp.arctan2(x, 1 - x), x**x, x % 0.3, xp.clip(x, 0.2, 0.6)[::-1], xp.pad(x, 1)]
    parts += [xp.where(xp.isfinite(x) & ~(x > 0.5) | (x == 0), x, -x), x[(4 * x).astype(int)]]
    wide = xp.sin(xp.tile(x, 50)[:, None] * matrix) @ matrix  # large enough to tempt other threads
    return xp.concatenate([*parts, wide.sum(0), wide.max(1)])


@needs_kernel
def test_one_kernel_agrees_with_numpy():
    matrix, x = np.random.default_rng(0).uniform(size=(200, 200)), np.array([0.1, 0.4, 0.7, 0.9])
    program = compiled.Compiled(everyday, matrix, x.shape, hot=True)
    assert is_one_kernel(program)
    np.testing.assert_allclose(program(x), everyday(matrix, x, np), rtol=1e-12)


@needs_kernel
def test_one_kernel_holds_a_users_loops():
    def halved(limit, x):
        def once(x, _):
            return jax.lax.while_loop(lambda v: v.max() > limit[0], lambda v: v / 2, 3 * x), None

        return jax.lax.scan(once, x, length=2)[0]

    program = compiled.Compiled(halved, np.ones(1), (2,), hot=True)
    assert is_one_kernel(program) and program(np.array([1.0, 2.0])).tolist() == [9 / 32, 9 / 16]


@pytest.mark.parametrize(
    "function",
    [
        lambda a, x, xp=jnp: xp.sort(a @ x),
        lambda a, x, xp=jnp: xp.linalg.solve(a, x),
        lambda a, x, xp=jnp: xp.fft.fft(a @ x).real,
    ],
)
def test_what_one_kernel_cannot_hold_is_compiled_plainly(function):
    a, x = np.array([[2.0, 1.0], [0.0, -3.0]]), np.array([1.0, 2.0])
    program = compiled.Compiled(function, a, x.shape, hot=True)
    np.testing.assert_allclose(program(x), function(a, x, np))


@pytest.fixture
def traces(tmp_path):
    """An empty cache folder."""
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "traces"
    jax.config.update("jax_compilation_cache_dir", before)


def symbolic(gain):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    return cart(dynamics=from_casadi(ca.Function("f", [x, u], [x + gain * u])))


def gain_in_a_new_process(problem):
    compiled._executable.cache_clear()
    return Regulator(problem, problem.dynamics, 10).at.B[0, 0]


def test_a_stored_trace_serves_only_the_program_that_made_it(traces, monkeypatch):
    first, second = symbolic(0.5), symbolic(0.25)
    assert [*map(gain_in_a_new_process, (first, second))] == pytest.approx([0.5, 0.25])
    monkeypatch.setattr(Converted, "__call__", None)  # so neither can be traced again
    assert [*map(gain_in_a_new_process, (first, second))] == pytest.approx([0.5, 0.25])


def test_a_damaged_trace_is_made_again(traces):
    gain_in_a_new_process(symbolic(0.5))
    (path,) = traces.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[:-9])
    assert gain_in_a_new_process(symbolic(0.5)) == pytest.approx(0.5)
    assert len(path.read_bytes()) > len(whole) - 9


def test_a_cache_that_cannot_be_written_costs_only_time(traces):
    traces.touch()
    assert gain_in_a_new_process(symbolic(0.5)) == pytest.approx(0.5)


def test_a_users_function_is_always_traced(traces):
    gain = [0.5]

    @functools.wraps(unbiased, assigned=("__module__", "__qualname__"), updated=())
    def edited(x, u):  # under the name of one of ours
        return x + gain[0] * u

    for gain[0] in (0.5, 0.25):
        assert gain_in_a_new_process(cart(dynamics=edited)) == pytest.approx(gain[0])
    assert not traces.exists()
