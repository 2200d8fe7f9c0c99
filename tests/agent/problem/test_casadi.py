import itertools

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from foresee_agent import ConfigError, from_casadi
from foresee_agent.backends.precision import float64
from foresee_agent.problem.casadi.from_jax import to_casadi
from foresee_agent.problem.casadi.to_jax import rk4


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_values_and_derivatives_match_casadis(kind, x64):
    v = kind.sym("v", 2)
    a, b = v[0], v[1]
    unary = "sin cos tan asin acos atan sinh cosh tanh asinh atanh "
    unary += "exp expm1 log log1p sqrt erf fabs sign floor ceil"
    parts = [getattr(ca, name)(a) for name in unary.split()]
    parts += [
        f(a, b) for f in (ca.atan2, ca.fmin, ca.fmax, ca.hypot, ca.fmod, ca.power, ca.copysign)
    ]
    parts += [
        a**2,
        2 * a,
        1 / a,
        a**3.5,
        -a / b,
        ca.if_else(ca.logic_and(a < b, b != 1), a * b, 7),
        4,
    ]
    matrix = ca.blockcat([[a, 0, 1], [b, a * b, 0]])
    vector = ca.vertcat(*parts)
    function = ca.Function("f", [v], [vector, matrix])
    slope, converted, at = (
        ca.Function("j", [v], [ca.jacobian(vector, v)]),
        from_casadi(function),
        np.array([0.3, 0.8]),
    )
    (found, found_matrix), jacobian = jax.jit(
        lambda v: (converted(v), jax.jacfwd(converted)(v)[0])
    )(at)
    np.testing.assert_allclose(found, function(at)[0].full().ravel(), rtol=1e-12)
    np.testing.assert_allclose(found_matrix, function(at)[1].full())
    np.testing.assert_allclose(jacobian, slope(at).full(), rtol=1e-10)


def test_unsupported_operations_are_refused_by_name():
    x = ca.SX.sym("x")
    with pytest.raises(ConfigError, match="'erfinv' is not supported"):
        from_casadi(ca.Function("f", [x], [ca.erfinv(x)]))


def test_rk4_follows_the_exponential():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    step = rk4(ca.Function("decay", [x, u], [u - x]), 0.1)
    assert float(step(1, 3)) == pytest.approx(3 - 2 * np.exp(-0.1), abs=1e-6)


def test_jax_functions_convert_back(x64):
    M = np.arange(6.0).reshape(2, 3)

    def function(x, u):
        batch = jnp.einsum("bi,bj->bij", jnp.stack([x, x[::-1]]), M)
        picked = x[np.array([2, 0])].at[1].set(u[0]) * jnp.where(u > 0, u, u**3)
        sums = batch.sum(axis=(0, 2)) + jnp.diag(jnp.diag(x)) + jnp.clip(x, 0, 0.5).max()
        return jnp.concatenate(
            [
                M @ jnp.tanh(x),
                picked,
                sums,
                jnp.linalg.norm(x)[None],
                jax.lax.cond(u[1] > 0, jnp.sin, jnp.cos, x),
            ]
        ), batch

    x, u = np.array([0.3, -0.7, 1.2]), np.array([0.4, -2.0])
    for found, wanted in zip(to_casadi(function, 3, 2)(x, u), jax.jit(function)(x, u), strict=True):
        np.testing.assert_allclose(found.full().ravel(), wanted.ravel(), rtol=1e-12)
    with pytest.raises(ConfigError, match="'sort' has no CasADi form"):
        to_casadi(jnp.sort, 3)


GRID = np.array([-1.0, -0.2, 0.0, 0.5, 2.0])


def matrix(x):
    return jnp.array([[x[0], 1, jnp.sin(x[1])], [2, x[0] * x[1], 0], [x[2], -1, 3]])


def scanned(x):
    def step(carry, row):
        return jnp.sin(carry) * row + x[0], carry @ row

    last, sums = jax.lax.scan(step, x, matrix(x), reverse=True)
    return last + sums


def triangular(x):
    kinds = itertools.product([False, True], repeat=3)
    return jnp.stack(
        [
            jax.lax.linalg.triangular_solve(
                matrix(x) + 4, matrix(x**2), left_side=left, lower=lower, transpose_a=transpose
            )
            for left, lower, transpose in kinds
        ]
    )


MODELS = {
    "solve": lambda x: jnp.linalg.solve(matrix(x), x + 1),
    "batched inverse": lambda x: jnp.linalg.inv(jnp.stack([matrix(x), matrix(x + 1).T])),
    "slope of a solve": jax.jacfwd(lambda x: jnp.linalg.solve(matrix(x), x + 1)),
    "positive solve": lambda x: jax.scipy.linalg.solve(matrix(x) @ matrix(x).T, x, assume_a="pos"),
    "triangular": triangular,
    "interp": lambda x: jnp.interp(x[0], GRID, GRID**3) * x[1],
    "interp of a vector": lambda x: jnp.interp(x, GRID, np.cos(GRID) * x[1], right=7.0),
    "lookup": lambda x: jnp.take(matrix(x), (2 * x).astype(int), axis=1, fill_value=9.0),
    "batched lookup": lambda x: jax.vmap(lambda row: row[jnp.argmax(row)] + row.argmin())(matrix(x)),
    "scan": scanned,
    "fori_loop": lambda x: jax.lax.fori_loop(0, 5, lambda i, v: v.at[i % 3].add(i * v[0] ** 2), x / 9),
    "counted while": lambda x: jax.lax.while_loop(
        lambda c: c[0] < 1, lambda c: (c[0] + 0.3, jnp.cos(c[1])), (0.0, x)
    )[1],
    "sums": lambda x: jnp.cumsum(matrix(x), axis=1) * jnp.any(x > 1) + jnp.all(x > 0),
}  # fmt: skip


@pytest.mark.parametrize("name", MODELS)
def test_solves_tables_and_loops_convert_with_their_slopes(name, x64):
    converted, x = to_casadi(MODELS[name], 3), ca.SX.sym("x", 3)
    ours = ca.Function("both", [x], [converted(x), ca.jacobian(converted(x), x)])
    theirs = jax.jit(lambda x: (MODELS[name](x), jax.jacfwd(MODELS[name])(x)))
    for point in np.array([[0, 0.7, 0.2], [2.5, -0.1, 0.6], [-1.4, 0.3, 3]]):
        for found, wanted in zip(ours(point), theirs(point), strict=True):
            np.testing.assert_allclose(found.full().ravel(), wanted.ravel(), 1e-9, 1e-12)


def test_a_loop_of_unknown_length_is_refused():
    with pytest.raises(ConfigError, match="'while' has no CasADi form unless its length is fixed"):
        to_casadi(lambda x: jax.lax.while_loop(lambda v: v[0] < 1, lambda v: 2 * v, x), 1)


# Each takes two floats to a float, so that any can follow any other.
STEPS = {
    "to integer": lambda a, b: a.astype(int) + b,
    "to unsigned": lambda a, b: a.astype(jnp.uint8) + b,
    "copied sign": lambda a, b: jnp.copysign(a, b + 0.123),
    "division by zero": lambda a, b: 1.0 * (a.astype(int) // b.astype(int)),
    "subtract at": lambda a, b: jnp.stack([a, b], -1).at[..., 0].subtract(b)[..., 0],
    "product of truths": lambda a, b: 1.0 * jnp.einsum("i...,i...", *[jnp.stack([a, b]) > 0] * 2),
    "to boolean": lambda a, b: a.astype(bool) * b,
    "round to even": lambda a, b: jnp.round(a) + b,
    "round away": lambda a, b: jax.lax.round(a) - b,
    "floor and ceiling": lambda a, b: jnp.floor(a) + jnp.ceil(b),
    "truncate": lambda a, b: jnp.trunc(a) * jnp.sign(b),
    "remainder": lambda a, b: a % 1.5 + jnp.fmod(b, 2.0),
    "floor division": lambda a, b: a // 1.5 + b,
    "integer division": lambda a, b: a.astype(int) // 2 + jax.lax.div(b.astype(int), 3) + 0.0,
    "integer remainder": lambda a, b: a.astype(int) % 3 + b,
    "logic": lambda a, b: jnp.where(a.astype(bool) & ~(b > 1) | (a == b), a, -b),
    "count": lambda a, b: jnp.sum(jnp.stack([a, b]) > 0, axis=0) / 2,
    "choice of three": lambda a, b: jax.lax.select_n(jnp.clip(a, 0, 2).astype(int), a, b, a - b),
    "switch": lambda a, b: jax.lax.switch(a[0].astype(int), [jnp.abs, jnp.negative, jnp.floor], b),
    "constants": lambda a, b: a * (jnp.arange(len(a)).astype(float) < 1.5) + b,
    "extremes": lambda a, b: jnp.maximum(a, b) - jnp.clip(a, -1, 1).min(),
}
# Quarters hit every tie, and sums of them are exact however either side orders its arithmetic.
VALUES = st.lists(st.integers(-24, 24).map(lambda i: i / 4), min_size=6, max_size=6).map(np.array)


def assert_converts(names, a, b):
    def function(a, b):
        for name in names:
            a, b = STEPS[name](a, b), a
        return a

    with float64():
        wanted = jax.jit(function)(a, b)
    np.testing.assert_array_equal(to_casadi(function, len(a), len(b))(a, b).full().ravel(), wanted)


@pytest.mark.parametrize("name", STEPS)
def test_each_stepped_operation_agrees_with_jax(name):
    a = np.r_[np.arange(-4, 4, 0.25), 0.49999999999999994, -0.49999999999999994]
    assert_converts([name], a, np.roll(a, 7).round(2))


@given(st.lists(st.sampled_from(sorted(STEPS)), min_size=2, max_size=4), VALUES, VALUES)
def test_any_chain_of_them_agrees_with_jax(names, a, b):
    assert_converts(names, a, b)


@pytest.mark.parametrize(
    "function", [lambda a: a.astype(jnp.float16), lambda a: a.astype(jnp.uint8) - 1]
)
def test_narrow_types_are_refused(function):
    with pytest.raises(ConfigError, match="no CasADi form for the type"):
        to_casadi(function, 1)


def test_bitwise_operations_are_refused():
    with pytest.raises(ConfigError, match="'and' has no CasADi form"):
        to_casadi(lambda a: a.astype(int) & 6, 1)
