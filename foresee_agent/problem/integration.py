"""Warning of equations that are too stiff for the substeps that `discretise` was given."""

import math
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.captured import Captured, noting
from foresee_agent.backends.compiled import Compiled
from foresee_agent.config import limits
from foresee_agent.problem.discretisation import Discretised
from foresee_agent.problem.integrators import METHODS
from foresee_agent.problem.stage import call

# The error of one period that is let pass. For a mode it is a share of the mode's size, which RK4
# exceeds once a substep is 1.25 time constants long. For the state it is a share of its movement.
_MODE_ERROR, _STATE_ERROR = 0.02, 0.05
_MARGIN = 10  # the substeps that are advised have this many times less error
_FINER = 8  # times the substeps, for the solution to compare with
_ROWS = 5  # of a reference, that are tried

_warned: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()


def check_reference(problem: Any) -> None:
    """`check_integration` along the reference, under the input reference or a central input."""
    lower, upper = problem.input_bounds
    bounded = np.isfinite(upper - lower)
    middle = (np.where(bounded, lower, 0.0) + np.where(bounded, upper, 0.0)) / 2
    inputs = np.atleast_2d(middle if problem.input_reference is None else problem.input_reference)
    for k in np.unique(np.linspace(0, len(problem.reference) - 1, _ROWS).astype(int)):
        u = np.clip(inputs[min(k, len(inputs) - 1)], lower, upper)
        check_integration(problem, problem.reference[k], u, k * problem.dt)


def check_integration(problem: Any, x: Any, u: Any, t: float = 0.0) -> None:
    """Warn, once for these dynamics, if the method is unstable or inaccurate from x under u."""
    dynamics, given = problem.dynamics, [np.asarray(part, float) for part in (x, u, t)]
    function = dynamics.function
    if id(function) in _warned:
        return
    for index, step in enumerate(_integrators(function)):
        probe = Compiled(_probe, (dynamics, index), *(part.shape for part in given), ())
        with np.errstate(all="ignore"):
            needed = _needed(lambda count: probe(*given, np.array(count, float)), step)  # noqa: B023
        if needed > step.substeps:
            _warned[id(function)] = function
            state = np.array2string(given[0], precision=3, separator=", ", threshold=12)
            advice = f"substeps={needed}"
            if needed > limits.SUBSTEPS:
                advice = f"a shorter dt, since it allows no more than {limits.SUBSTEPS} substeps"
            fault = "The implicit method is"
            if step.method == "rk4":
                fault, advice = "RK4 is unstable or", f'{advice}, or method="implicit"'
            warnings.warn(
                f"{fault} inaccurate for '{step.__name__}', so predictions are wrong: give "
                f"`discretise` {advice}. The equations change too fast near the state {state}",
                stacklevel=3,
            )
            return


def is_integrated(problem: Any) -> bool:
    """Whether `check_integration` has anything to check."""
    return bool(_integrators(problem.dynamics.function))


def _integrators(function: Any) -> list[Discretised]:
    """The dynamics themselves, or those that a user's function calls, as to add a covariance."""
    if isinstance(function, Captured):
        return function.traces.noted
    return [function] if isinstance(function, Discretised) else []


def _probe(tree: tuple[Any, int], x: Array, u: Array, t: Array, count: Array) -> Any:
    """After `count` substeps: the state, its greatest movement, and the Jacobians at both ends."""
    dynamics, index = tree
    function = dynamics.function
    traced = function.traces.function if isinstance(function, Captured) else function
    with noting() as calls:
        call(traced, (x, u), dynamics.timed, t, dynamics.nominal)
    step, start, rates = calls[index]
    h = step.dt / count

    def substep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        after = METHODS[step.method](rates, carry[0], k * h, h)
        return after, jnp.maximum(carry[1], jnp.abs(after - start).max())

    end, moved = jax.lax.fori_loop(0, count.astype(int), substep, (start, jnp.zeros(())))
    ends = jnp.stack([start, end]), np.array([0, step.dt])
    return end, moved, jax.vmap(jax.jacfwd(rates))(*ends)


def _needed(probe: Callable[[int], Any], step: Discretised) -> int:
    """The substeps to advise, which are the present ones if those will do."""
    count = step.substeps
    end, _, jacobians = probe(count)
    modes = slice(None if step.method == "rk4" else 0)  # the implicit method damps any that is fast
    exponents = _exponents(jacobians[:1], step.dt)[modes]
    lasting = exponents  # a mode that is fast only at the start shows in the state, if it matters
    finer = _FINER * max(count, min(math.ceil(np.abs(exponents).max(initial=0)), limits.SUBSTEPS))
    rough = probe(finer)[0]
    while True:  # until the solution no longer depends on the substeps
        exact, moved, jacobians = probe(finer := 2 * finer)
        allowed = _STATE_ERROR * moved + 1e-9 * np.abs(exact).max()
        if settled := np.abs(exact - rough).max() <= allowed / _MARGIN < np.inf:
            lasting = _exponents(jacobians[1:], step.dt)[modes]
        if settled or finer > limits.SUBSTEPS:
            break
        rough = exact

    def good(count: int, end: Any, exponents: np.ndarray, margin: float) -> bool:
        z, size = exponents / count, np.maximum(1, np.abs(np.exp(exponents)))
        factor = (1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) ** count
        if (~(np.abs(factor - np.exp(exponents)) <= size * _MODE_ERROR / margin)).any():
            return False
        # Equations that jump, or are not defined here, have no solution to compare with.
        end = probe(count)[0] if settled and end is None else end
        return not settled or bool(np.abs(end - exact).max() <= allowed / margin)

    if good(count, end, lasting, 1):
        return count
    exponents = np.r_[exponents, lasting]
    # RK4 is stable up to 2.8 time constants in a substep; 2 leaves some for states nearby.
    count = max(count + 1, math.ceil(np.abs(exponents).max(initial=0) / 2))
    while count <= limits.SUBSTEPS and not good(count, None, exponents, _MARGIN):
        count = math.ceil(1.2 * count)
    return count


def _exponents(jacobians: np.ndarray, dt: float) -> np.ndarray:
    """Each mode's eigenvalue times dt. One that grows a hundredfold in a period marks a singular
    point, such as an empty tank's square root, which the state leaves at once."""
    finite = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
    exponents = dt * np.linalg.eigvals(finite).ravel().astype(complex)
    return exponents[exponents.real < math.log(100)]
