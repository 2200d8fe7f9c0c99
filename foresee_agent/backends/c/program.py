"""A whole C program for a JAX function."""

import textwrap
from collections.abc import Callable, Collection, Sequence
from importlib import resources
from typing import Any, NamedTuple

import jax
import numpy as np

from foresee_agent.backends.c import arrays, forms, fusion
from foresee_agent.backends.c.graph import Graph, Shape, UntranslatableError
from foresee_agent.backends.c.memory import Buffer, Place
from foresee_agent.backends.c.reading import read
from foresee_agent.backends.c.storage import Storage
from foresee_agent.backends.c.terms import Dialect
from foresee_agent.backends.c.writer import Writer
from foresee_agent.backends.lanes import tracing_for
from foresee_agent.backends.precision import aiming_at, float64

_VECTOR_ISA = {2: "b", 4: "d", 8: "e"}  # in the names of x86's vector functions


class Program(NamedTuple):
    """`body` computes `out` from the vectors `a0`, `a1`, … in the work space `w`.

    It may read, but not use, `slack` numbers beyond the end of each.
    """

    prelude: str
    constants: str
    kernels: list[tuple[str, str]]  # each one's declaration and body
    body: str
    work: int
    slack: int
    shapes: list[Shape]  # of the results, which lie end to end
    results: int | None = None  # where they start in `w`, if they are there and not in `out`


def translate(
    function: Callable[..., Any],
    arguments: Sequence[int | np.ndarray],
    lanes: int = 1,
    vector_library: Collection[str] = (),
    single: bool = False,
    compact: bool = False,
) -> Program:
    """For a function of vectors, each given by its size or else fixed at a value.

    `vector_library` names the functions that libmvec can run on the lanes. If `compact`, the results
    take the place of work that is over."""
    g, storage = Graph(lanes), Storage(Dialect(lanes, single))
    given = [g.given((a,), False) if isinstance(a, int) else arrays.const(g, a) for a in arguments]
    for k, node in enumerate(node for node in given if node.op == "given"):
        storage.places[node] = Place(Buffer(f"a{k}"), 0, (1,))
    with float64(), tracing_for("c"), aiming_at(single):
        examples = [jax.ShapeDtypeStruct(x.shape, float) for x in given]
        traced = jax.jit(lambda *args: function(*args)).trace(*examples)
        # Newer JAX keeps some functions whole until it is asked for their plain form.
        traced = getattr(traced, "lojax", traced).jaxpr
        try:
            results = read(g, traced, given)
        except (AttributeError, KeyError, TypeError) as error:  # jaxprs change between versions
            cause = f"its trace from JAX {jax.__version__} was not understood ({error!r:.100})"
            raise UntranslatableError(cause) from error
    live = fusion.needed(results)
    Writer(storage, live, fusion.fused(g, results, live)).scope(g.root)
    size, start = sum(node.size for node in results), 0
    out = storage.memory.allocate((size,), False, None).buffer if compact else Buffer("out")
    for node in results:
        storage.fill(Place(out, start, forms.dense(node.shape)), node)
        start += node.size
    offsets, work = storage.memory.plan()
    names = textwrap.fill(", ".join(f"B{k}={at}" for k, at in enumerate(offsets or [0])), 100)
    kernels = [
        (f"void {name}({signature})", "{\n" + "".join(f"  {line}\n" for line in lines) + "}\n")
        for (signature, *lines), name in storage.kernels.items()
    ]
    return Program(
        _prelude(storage.dialect, single, vector_library),
        f"enum {{\n{names}\n}};\n{_table(storage)}",
        kernels,
        "\n".join(storage.lines),
        work,
        storage.memory.slack,
        [node.shape for node in results],
        storage.memory.offset_of(out, offsets) if compact else None,
    )


def _table(storage: Storage) -> str:
    if not (values := storage.memory.constants):
        return ""
    numbers = textwrap.fill(
        ", ".join(map(storage.dialect.number, values)), 100, break_on_hyphens=False
    )
    return f"static const real K[{len(values) + storage.memory.slack}] = {{\n{numbers}\n}};\n"


def _prelude(dialect: Dialect, single: bool, vector_library: Collection[str]) -> str:
    headers, lanes = resources.files(__package__), dialect.lanes
    parts = [f"typedef {'float' if single else 'double'} real;"]
    parts.append(headers.joinpath("scalars.h").read_text())
    if single:
        parts.append(headers.joinpath("single.h").read_text())
    if lanes > 1:
        parts += [f"#define LANES {lanes}", headers.joinpath("vectors.h").read_text()]
    for name, count in sorted(dialect.vector_calls.items()):
        args, symbol = "xy"[:count], vector_symbol(name, count, lanes)
        signature = ", ".join(f"vec {x}" for x in args)
        if symbol in vector_library:
            parts += [
                f"vec {symbol}({signature}) __attribute__((const));",
                f"#define v_{name} {symbol}",
            ]
        else:
            each = f"x[k] = {name}({', '.join(f'{x}[k]' for x in args)})"
            body = f"for (whole k = 0; k < LANES; k++) {each}; return x;"
            parts.append(f"static __attribute__((unused)) vec v_{name}({signature}) {{ {body} }}")
    return "\n".join(parts) + "\n"


def vector_symbol(name: str, arguments: int, lanes: int) -> str:
    return f"_ZGV{_VECTOR_ISA[lanes]}N{lanes}{'v' * arguments}_{name}"
