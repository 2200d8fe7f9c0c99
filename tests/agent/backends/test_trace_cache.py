"""The cache of traced programs."""

import functools

import casadi as ca
import jax
import pytest

from foresee_agent import from_casadi
from foresee_agent.backends import compiled
from foresee_agent.problem.casadi.to_jax import Converted
from foresee_agent.problem.states import unbiased
from foresee_agent.targets.regulator import Regulator
from support import cart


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
    compiled.executable.cache_clear()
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
