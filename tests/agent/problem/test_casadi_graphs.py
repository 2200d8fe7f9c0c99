"""Tables and linear solves from CasADi, against CasADi's own values and derivatives."""

import casadi as ca
import jax
import numpy as np
import pytest

from foresee_agent import ConfigError, Constraint, from_casadi
from foresee_agent.backends.hot import Hot
from foresee_agent.problem.casadi.from_jax import to_casadi
from support import cart

GRIDS = [[-1, -0.6, 0, 0.3, 0.5, 1.2, 2], [-1, 0, 0.4, 1, 2], [-1, -0.2, 1, 2]]
V = ca.MX.sym("v", 3)
MASS = ca.blockcat([[V[0], 1, ca.sin(V[1])], [2, V[0] * V[1], 0], [V[2], -1, 3]])


def table(kind, axes, outputs=1, seed=0, **options):
    size = outputs * np.prod([len(grid) for grid in GRIDS[:axes]])
    values = np.random.default_rng(seed).normal(size=size)
    return ca.interpolant("table", kind, GRIDS[:axes], values, options)


def solver(**options):
    return ca.Function("inner", [V], [ca.solve(MASS, V + 1)], options)


def sparse_parts():
    top, rest = ca.vertsplit(V, [0, 1, 3])
    matrix = ca.diag(V + 4)
    matrix[2, 0] = top
    inner = ca.Function("parts", [V], [matrix, ca.solve(MASS, ca.diag(V)), rest])
    sparse, solved, _ = inner(V)
    return ca.vertcat(ca.solve(sparse, V**2), ca.vec(solved), ca.solve(ca.tril(MASS + 5), V), rest)


def never_inlined():
    s = ca.SX.sym("s", 3)
    scalar = ca.Function("scalar", [s], [ca.diag(ca.sin(s)), s[0]], {"never_inline": True})
    return scalar(V)[0] @ solver(never_inline=True)(V)


GRAPHS = {
    "linear": lambda: table("linear", 1)(V[0]) * V[1],
    "linear in 3-D": lambda: table("linear", 3, outputs=2)(V),
    "spline": lambda: table("bspline", 1)(V[0]) * V[1],
    "spline in 2-D": lambda: table("bspline", 2, outputs=2)(V[:2]),
    "spline of mixed degrees": lambda: table("bspline", 3, degree=[5, 1, 3])(V),
    "tables of one name": lambda: table("linear", 1)(V.T).T + table("linear", 1, seed=1)(V[0]),
    "solve": lambda: ca.solve(MASS, ca.horzcat(V, V**2)),
    "inverse": lambda: ca.inv(MASS) @ V + ca.inv_node(MASS.T) @ V,
    "transposed solve": lambda: ca.gradient(ca.sumsqr(ca.solve(MASS, V)), V),
    "sparse parts": sparse_parts,
    "table in a solve": lambda: ca.solve(MASS + table("bspline", 1)(V[1]), V, "lapacklu"),
    "mapped": lambda: solver().map(2)(ca.horzcat(V, V / 3)) + solver().mapaccum(2)(V),
    "branches": lambda: ca.Function.if_else("f", solver(), ca.Function("g", [V], [V]))(
        V[0] > 0.2, V
    ),
    "never inlined": never_inlined,
}
# A zero first pivot, a point on knots, and points beyond each end of the grids.
POINTS = np.array([[0, 0.7, 0.2], [0.3, 0.4, 1], [1.7, -0.8, 1.5], [2.5, 0.1, 0.6], [-1.5, 0.9, 3]])


@pytest.mark.parametrize(
    "name", ["linear", "linear in 3-D", "spline", "spline in 2-D", "table in a solve"]
)
def test_slopes_and_curvatures_match_casadis(name, x64):
    value = ca.sumsqr(GRAPHS[name]())
    oracle = ca.Function("oracle", [V], ca.hessian(value, V))
    converted = from_casadi(ca.Function("f", [V], [value]))
    ours = jax.jit(lambda v, along: jax.jvp(jax.grad(lambda v: converted(v)[0]), [v], [along]))
    for point in POINTS:
        hessian, gradient = (part.full() for part in oracle(point))
        for i, along in enumerate(np.eye(3)):
            slope, curvature = map(np.asarray, ours(point, along))
            np.testing.assert_allclose(slope, gradient.ravel(), 1e-7, 1e-9)
            known = [i] if name == "linear in 3-D" else slice(None)  # see the test of that below
            np.testing.assert_allclose(curvature[known], hessian[i, known], 1e-7, 1e-9)


@pytest.mark.parametrize("name", GRAPHS)
def test_values_match_casadis_there_and_back(name, x64):
    graph = GRAPHS[name]()
    converted = from_casadi(ca.Function("f", [V], [ca.vec(graph)]))
    # CasADi can evaluate an inverse only as a solve.
    value = ca.solve(MASS, V) + ca.solve(MASS.T, V) if name == "inverse" else ca.vec(graph)
    wanted = ca.Function("oracle", [V], [value])(POINTS.T).full().T
    np.testing.assert_allclose(jax.jit(jax.vmap(converted))(POINTS), wanted, 1e-9, 1e-11)
    np.testing.assert_allclose(to_casadi(converted, 3)(POINTS.T).full().T, wanted, 1e-9, 1e-11)


def test_a_linear_table_has_the_cross_curvature_that_casadi_leaves_out(x64):
    product = ca.interpolant("product", "linear", [[0, 2], [0, 3]], [0, 0, 0, 6])
    hessian = jax.jit(jax.hessian(from_casadi(product)))(np.array([0.5, 1.0]))
    np.testing.assert_allclose(hessian[0], [[0, 1], [1, 0]], atol=1e-12)


def test_tables_and_solves_have_a_form_in_c_and_equal_ones_are_equal(x64):
    first, second = (
        from_casadi(ca.Function("f", [V], [GRAPHS["table in a solve"]()])) for _ in "ab"
    )
    assert first == second and hash(first) == hash(second)
    slopes = jax.vmap(jax.jacfwd(first))
    in_c = Hot(lambda _, v: slopes(v.reshape(POINTS.shape)), (), POINTS.size, "native")
    np.testing.assert_allclose(in_c(POINTS), jax.jit(slopes)(POINTS).ravel(), rtol=1e-9, atol=1e-12)


def test_a_table_works_in_single_precision():
    spline = table("bspline", 2)
    found = jax.jit(from_casadi(spline))(POINTS[0, :2])
    assert found.dtype == np.float32 and found[0] == pytest.approx(
        float(spline(POINTS[0, :2])), 1e-4
    )


S = ca.SX.sym("s", 2)
REFUSED = {
    "integrator 'flow'.*discretise": lambda: ca.integrator("flow", "cvodes", {"x": S, "ode": -S}, 0, 1)(
        x0=V[:2]
    )["xf"],
    "rootfinder 'root'": lambda: ca.rootfinder(
        "root", "newton", ca.Function("g", [S[0], S[1]], [S[0] ** 3 - S[1]])
    )(1, V[0]),
    "'table' is parametric": lambda: ca.interpolant("table", "linear", [[0, 1, 2]], 1)(V[0], V),
    "'find' is not supported": lambda: ca.find(V > 0) + ca.solve(MASS, V),
}  # fmt: skip


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused_is_named(message):
    with pytest.raises(ConfigError, match=f"^model: .*{message}"):
        from_casadi(ca.Function("model", [V], [REFUSED[message]()]))


def test_casadi_functions_serve_as_constraints_and_residuals(x64):
    ring = ca.Function("ring", [S], [ca.sumsqr(S)])
    problem = cart(constraints=[Constraint(ring, upper=4)], residual=ca.Function("r", [S], [S**3]))
    x = np.array([1.0, 2.0])
    assert problem.constraints[0](x, np.zeros(1)).tolist() == [5]
    assert problem.replace(R=2).residual(x).tolist() == [1, 8]
    with pytest.raises(ConfigError, match=r"ring: expected arguments of sizes \[2\], got \[1\]"):
        cart(constraints=[Constraint(ring, on="input")])
