"""A user's function, with the values that it captures held as they were when it was traced.

Every cache of compiled code, JAX's too, knows a function by its identity, and so misses a change in
an attribute, a closure, a global or an array. A captured function is known by what it computes.
"""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from foresee_agent.backends import recipes
from foresee_agent.backends.precision import float64
from foresee_agent.backends.shapes import name_of

T = TypeVar("T")
_NOTES: contextvars.ContextVar[Any] = contextvars.ContextVar("notes", default=None)


def _trace_state() -> Any:
    read = getattr(core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state
    return read("flax")


@contextlib.contextmanager
def noting() -> Iterator[list[Any]]:
    """A list of what our own code, called from a user's function, has to `note`.

    Under the user's own `jit` or `scan` nothing is noted, since its values must stay there.
    """
    notes: list[Any] = []
    token = _NOTES.set((_trace_state(), notes))
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def note(*items: Any) -> None:
    if (notes := _NOTES.get()) and notes[0] == _trace_state():
        notes[1].append(items)


def trace_anew(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """The closed jaxpr, and the shapes of the results.

    An unused axis with a new name makes `jit`, `scan` and the like miss their caches of traces.
    """
    return jax.make_jaxpr(function, axis_env=[(object(), 1)], return_shape=True)(*args)


def digest(jaxpr: Any) -> str:
    """A name for all that `jaxpr` computes. Its arrays become copies, which nobody can change."""
    parts = list(_parts(jaxpr))
    if "custom_jvp_call" in parts:  # a custom derivative is traced only when it is needed
        plain = getattr(jaxpr, "jaxpr", jaxpr)
        types = [_type(v.aval) for v in (*plain.constvars, *plain.invars)]
        parts += _parts(trace_anew(functools.partial(_derivative, plain), *types)[0])
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _derivative(jaxpr: Any, *values: Any) -> Any:
    count = len(jaxpr.constvars)

    def run(*args: Any) -> Any:
        return jax.core.eval_jaxpr(jaxpr, values[:count], *args)

    args = values[count:]
    tangents = [
        a if eqx.is_inexact_array(a) else np.zeros(a.shape, jax.dtypes.float0) for a in args
    ]
    return jax.jvp(run, args, tuple(tangents))


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, core.ClosedJaxpr):  # in new releases of JAX, every Jaxpr is one
        value.consts[:] = map(_copy, value.consts)
        yield from map(_content, value.consts)
        value = value.jaxpr
    if isinstance(value, core.Jaxpr):
        inputs = [*value.constvars, *value.invars]
        numbers = {v: k for k, v in enumerate(inputs)}
        yield [str(v.aval) for v in inputs]
        for equation in [*value.eqns, None]:
            for v in value.outvars if equation is None else equation.invars:
                if isinstance(v, core.Literal) and not getattr(v.aval, "weak_type", False):
                    v.val = _copy(v.val)
                yield _content(v.val) if isinstance(v, core.Literal) else numbers[v]
            if equation is not None:
                numbers.update({v: len(numbers) + k for k, v in enumerate(equation.outvars)})
                yield equation.primitive.name
                yield from _parts(list(equation.params.values()))
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _parts(item)
    elif type(value).__name__ != "WrappedFun":  # a custom derivative, which `digest` traces
        yield _content(value) if isinstance(value, np.ndarray) else repr(value)


def _copy(value: Any) -> Any:
    return value if isinstance(value, jax.Array | np.generic) else np.array(value)


def _content(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return id(value)
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    value = np.asarray(value)
    return value.dtype.name, value.shape, hashlib.sha256(value.tobytes()).digest()


def _type(value: Any) -> jax.ShapeDtypeStruct:
    value = value if hasattr(value, "dtype") else np.asarray(value)
    return jax.ShapeDtypeStruct(value.shape, value.dtype)


def _sees_changes() -> bool:
    """Under `jit`, `scan` and a custom derivative, each of which JAX keeps traces of."""
    values, array = [2.0, 2.0], np.ones(2)

    def body(x: Any, _: None) -> tuple[Any, None]:
        return values[0] * array * x, None

    inner = jax.jit(lambda x: jax.lax.scan(body, x, length=1)[0])
    custom = jax.custom_jvp(lambda x: x)
    custom.defjvp(lambda x, tangent: (x[0], values[1] * tangent[0]))

    def traced(function: Callable[..., Any]) -> Any:
        return trace_anew(lambda x: function(x), np.ones(2))[0]

    first = traced(inner)
    names = digest(first), digest(traced(custom))
    values[:] = 3.0, 3.0
    seen = digest(traced(inner)) != names[0] and digest(traced(custom)) != names[1]
    array[:] = 3.0
    return seen and digest(first) == names[0]  # an earlier trace keeps its values


def _notes_stay_outside() -> bool:
    seen: list[Any] = []

    def noted(x: Any) -> None:
        with noting() as notes:
            note("outer")
            jax.jit(lambda _: note("inner"))(x)
        seen.extend(notes)

    trace_anew(noted, np.ones(2))
    return seen == [("outer",)]


@functools.cache
def require_known_jax() -> None:
    """This module relies on what JAX does not promise. If that changed, stale values would be used."""
    message = (
        f"JAX {jax.__version__} traces functions in a way that this release of foresee-agent does "
        "not know, so a model's values could be stale; upgrade foresee-agent, or install an older JAX"
    )
    try:
        with float64(runs=False):
            known = _sees_changes() and _notes_stay_outside()
    except Exception as error:
        raise RuntimeError(message) from error
    if not known:
        raise RuntimeError(message)


class _Traces:
    """A function's trace for each form of arguments. Those made before it is compared are its name."""

    def __init__(self, function: Any, forms: Any = ()) -> None:
        require_known_jax()
        self.function = function
        self.noted: list[Any] = []  # the first item of each note
        self.known: dict[Any, tuple[Any, Any, str]] = {}
        with float64(runs=False):
            for form in forms:
                self.traced(form)

    def traced(self, form: Any) -> tuple[Any, Any, str]:
        if form not in self.known:
            closed, results = trace_anew(self.run, *jax.tree.unflatten(*form))
            self.known[form] = closed, jax.tree.structure(results), digest(closed)
        return self.known[form]

    def run(self, arrays: list[Any], args: Any, keywords: Any) -> Any:
        given = iter(arrays)
        filled = jax.tree.map(lambda a: next(given) if _is_data(a) else a, self.function)
        with noting() as notes:
            results = filled(*args, **keywords)
        if not self.known:
            self.noted = [items[0] for items in notes]
        return results

    @functools.cached_property
    def name(self) -> Any:
        return tuple(trace[1:] for trace in self.known.values()) or id(self)

    @functools.cached_property
    def operations(self) -> int:
        return max((_length(trace[0].jaxpr) for trace in self.known.values()), default=0)

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Traces) and self.name == other.name

    def __deepcopy__(self, memo: Any) -> "_Traces":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Traces, (self.function, list(self.known))


def _length(jaxpr: Any) -> int:
    inner = (p for equation in jaxpr.eqns for p in equation.params.values() if hasattr(p, "eqns"))
    return len(jaxpr.eqns) + sum(map(_length, inner))


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _data(function: Any) -> list[np.ndarray]:
    return [np.array(leaf, float) for leaf in jax.tree.leaves(function) if _is_data(leaf)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Captured:
    """Is called like the function. If that is a pytree, its float arrays stay data."""

    traces: _Traces
    arrays: list[Any]
    attributes: dict[str, Any]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if jnp.result_type(float) != np.float64:  # outside our own work
            return self.traces.run(self.arrays, args, keywords)
        leaves, tree = jax.tree.flatten((self.arrays, args, keywords))
        types = tuple(map(_type, leaves))
        closed, results, _ = self.traces.traced((tree, types))
        given = [jnp.asarray(leaf, kind.dtype) for leaf, kind in zip(leaves, types, strict=True)]
        return jax.tree.unflatten(results, jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *given))

    @property
    def __name__(self) -> str:
        return name_of(self.traces.function)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.traces.function)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("attributes", ()):
            raise AttributeError(name)
        return self.attributes[name]


def captured(function: Any, *attributes: str) -> Any:
    """`function`, with those of the `attributes` that it has. Trace it once before it is compiled.

    Our own classes and top-level functions capture nothing, and stay as they are.
    """
    ours = type(function).__module__.startswith(("foresee_agent.", "foresee_envs."))
    if not callable(function) or (ours and dataclasses.is_dataclass(function)):
        return function
    if recipes.digest(function) is not None:
        return function
    kept = {key: captured(getattr(function, key)) for key in attributes if hasattr(function, key)}
    return Captured(_Traces(function), _data(function), kept)


def refreshed(tree: T) -> T:
    """`tree` with the values that its functions capture now; the same object if none has changed."""
    changed = []

    def fresh(old: Any) -> Any:
        if not isinstance(old, Captured):
            return old
        function = old.traces.function
        traces, arrays = _Traces(function, old.traces.known), _data(function)
        same = all(traces.known[form][1:] == was[1:] for form, was in old.traces.known.items())
        if same and list(map(_content, arrays)) == list(map(_content, old.arrays)):
            return old
        changed.append(name_of(function))
        return Captured(traces, arrays, old.attributes)

    renewed = jax.tree.map(fresh, tree, is_leaf=lambda node: isinstance(node, Captured))
    if not changed:
        return tree
    warnings.warn(
        f"values that '{changed[0]}' captures have changed since its {type(tree).__name__} was "
        "built, and the present ones are used. To keep the earlier ones, give it its own copy of them",
        stacklevel=3,
    )
    return renewed
