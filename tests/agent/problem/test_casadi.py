import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import ConfigError, from_casadi
from foresee_agent.problem.casadi_bridge import rk4
from foresee_agent.problem.to_casadi import to_casadi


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
    y, table = ca.MX.sym("y"), ca.interpolant("table", "linear", [[0, 1, 2]], [0, 1, 4])
    with pytest.raises(ConfigError, match=r"(?i)call|interpolant"):
        from_casadi(ca.Function("f", [y], [table(y)]))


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
