"""`predict`: every way of predicting a state's distribution."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pydantic import Field

from foresee_agent.backends.captured import digest, trace_anew
from foresee_agent.backends.precision import float64, holds_tracers, in_best_precision, is_traced
from foresee_agent.backends.shapes import expect, moment_shapes, name_of, trace
from foresee_agent.config import limits
from foresee_agent.config.schema import (
    Integer,
    Natural,
    Number,
    Section,
    distinct_indices,
    psd_matrix,
    vector,
)
from foresee_agent.errors import ConfigError, unknown
from foresee_agent.prediction import baselines, mixture
from foresee_agent.prediction.ecut import initial
from foresee_agent.prediction.moments import Moments, Points, Step, wrap
from foresee_agent.prediction.rollouts import Rollout
from foresee_agent.prediction.rules import Generalised, Rule, Unscented, find_rule, held_rule

_OPTIONS = {
    "ut": {"k"},
    "genut": set(),
    "mixture": {"points"},
    "expansion": {"rule"},
    "monte_carlo": {"points", "seed", "sampler"},
    "gaussian_linearised": set(),
    "gaussian_mean_only": set(),
}


class Prediction(NamedTuple):
    """Row k describes the state k steps ahead."""

    mean: Any  # (horizon + 1, n)
    cov: Any  # (horizon + 1, n, n)
    third: Any  # (horizon + 1, n), central moments of each axis
    fourth: Any
    points: list[Points] | None  # of each step, if keep_points was set


class _Options(Section):
    horizon: Annotated[Natural, Field(le=limits.PREDICTION_STEPS)]
    k: Number | None = None
    points: Annotated[Integer, Field(ge=2)] = 500
    seed: Natural = 0
    rule: str = "ut"
    keep_points: bool = False


@dataclass(frozen=True)
class _Program:
    digest: str
    jaxpr: Any = field(compare=False)


class _Frozen(eqx.Module):
    """A function as it is now. Compiled code is reused only while it computes the same thing, which
    jit alone would take on trust from a function whose globals have changed."""

    program: _Program = eqx.field(static=True)
    constants: list[Any]

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        closed = trace_anew(function, *args)[0]
        self.program, self.constants = _Program(digest(closed.jaxpr), closed.jaxpr), closed.consts

    def __call__(self, *args: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *args)


def predict(
    step: Step, mean: Any, cov: Any, horizon: int, method: str | Rule = "ut", **options: Any
) -> Prediction:
    """The distribution of the state over `horizon` steps, from a Gaussian start.

    It computes in float64 and returns NumPy arrays. Inside your own jit, grad or vmap it returns
    JAX arrays in your precision, and NaN where it would otherwise raise.

    Args:
        step: A JAX function from a state to the next one's (mean, cov), or to
            (mean, cov, third, fourth) with each axis's central moments.
        method: "ut" (option `k`), "genut", "mixture" (`points`), "expansion" (`rule`),
            "monte_carlo" (`points`, `seed`, `sampler(key, x)`), "gaussian_linearised",
            "gaussian_mean_only", or a sigma-point rule: a function from Moments to Points.
        **options: The method's, and for all: `angles`, the indices of states on the circle, and
            `keep_points`.
    """
    result = predictor(step, mean, cov, horizon, method, **options)()
    if not holds_tracers(result) and not np.isfinite(result.cov.sum() + result.mean.sum()):
        first = int(np.argmin(np.isfinite(result.cov.sum(axis=(1, 2)) + result.mean.sum(axis=1))))
        raise ValueError(
            f"the prediction is not finite at step {first}: '{name_of(step)}' returned NaN, infinity "
            "or an indefinite covariance, or a negative sigma-point weight made one"
        )
    return result


def predictor(
    step: Step, mean: Any, cov: Any, horizon: int, method: str | Rule, **options: Any
) -> Callable[..., Prediction]:
    """The checked and traced work of `predict`, to be run once or, for other seeds, again."""
    if isinstance(method, str) and method not in _OPTIONS:
        raise ConfigError(unknown("method", method, _OPTIONS), "method")
    allowed = {"angles", "keep_points", *(_OPTIONS[method] if isinstance(method, str) else ())}
    for key in options.keys() - allowed:
        raise ConfigError(unknown("option", key, allowed), key)
    angles, sampler = options.pop("angles", ()), options.pop("sampler", None)
    chosen = _Options.parse({**options, "horizon": horizon})
    mean = jnp.asarray(mean) if holds_tracers(mean) else vector(mean, np.size(mean), "mean")
    n = len(mean)
    cov = jnp.asarray(cov) if holds_tracers(cov) else psd_matrix(cov, n, "cov")
    if cov.shape != (n, n):
        raise ConfigError(f"expected shape {(n, n)}, got {cov.shape}", "cov")
    expect(trace(step, "step", np.zeros(n)), moment_shapes(n), "step", step)
    if sampler is not None:
        expect(
            trace(sampler, "sampler", jax.random.key(0), np.zeros(n)), [(n,)], "sampler", sampler
        )
    _check_size(method, chosen, n)
    if not isinstance(method, str):
        rule = method = held_rule(method)
        trace(
            lambda x, cov: rule(initial(x, cov, rule)), "method", np.zeros(n), np.eye(n), owner=rule
        )

    def frozen() -> tuple[_Frozen, _Frozen | None]:
        return _Frozen(step, np.zeros(n)), sampler and _Frozen(
            sampler, jax.random.key(0), np.zeros(n)
        )

    with float64():
        functions = frozen()
    if is_traced(functions, mean, cov):
        functions = frozen()
    how = _How(method, chosen.model_copy(update={"seed": 0}), distinct_indices(angles, n, "angles"))

    def run(seed: int = chosen.seed) -> Prediction:
        given = (*functions, how, np.array(seed % 2**32, np.uint32))
        return in_best_precision(_predict, given, mean, cov)

    return run


class _How(NamedTuple):
    method: str | Rule
    options: _Options
    angles: tuple[int, ...]


def _check_size(method: str | Rule, options: _Options, n: int) -> None:
    if method == "mixture" and options.points <= n:
        raise ConfigError(
            f"expected at least {n + 1} for {n} states, got {options.points}", "points"
        )
    points = {
        "expansion": (2 * n + 1) ** min(options.horizon + 1, 30),
        "mixture": options.points * mixture.block_size(n),
        "monte_carlo": options.points,
    }.get(method if isinstance(method, str) else "", 2 * n + 1)
    kept = (options.horizon + 1) * (options.points if method == "mixture" else points) * n
    needed = max(points * n * n, kept * (options.keep_points and method != "expansion"))
    if needed > limits.SIGMA_POINT_NUMBERS:
        key, cure = (
            ("horizon", "shorten it, or compress with 'ut'")
            if method == "expansion"
            else ("points", "use fewer")
        )
        raise ConfigError(
            f"'{method}' would need {float(points):.3g} points, too many for memory; {cure}", key
        )


def _predict(
    given: tuple[_Frozen, _Frozen | None, _How, Array], mean: Array, cov: Array
) -> Prediction:
    step, sampler, (method, options, angles), seed = given
    rollout, start = Rollout(step, options.horizon, angles, options.keep_points), Moments(mean, cov)
    if method == "mixture":
        moments, points = rollout.mixture(start, options.points)
    elif method == "expansion":
        moments, points = rollout.expansion(start, find_rule(options.rule))
    elif method == "monte_carlo":
        draw = sampler and (lambda key, x: sampler(key, x)[0])
        moments, points = rollout.monte_carlo(start, options.points, seed, draw)
    elif method in ("gaussian_linearised", "gaussian_mean_only"):
        carry = baselines.linearised if method == "gaussian_linearised" else baselines.mean_only
        moments, points = rollout.gaussian(start, carry)
    else:
        named: dict[Any, Rule] = {"ut": Unscented(options.k), "genut": Generalised()}
        rule = named[method] if isinstance(method, str) else method
        moments, points = rollout.sigma_points(start, rule)
    return Prediction(wrap(moments.mean, angles), *moments[1:], points)
