"""JAX's primitives that read or write at computed positions."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from foresee_agent.backends.c import arrays, forms
from foresee_agent.backends.c.arithmetic import NEUTRAL, apply, clamp, reduce
from foresee_agent.backends.c.graph import Graph, Node, Shape, UntranslatableError


def _all(g: Graph, tests: Sequence[Node]) -> Node:
    return functools.reduce(lambda a, b: apply(g, "and", a, b), tests, arrays.const(g, 1.0))


def _within(g: Graph, starts: Sequence[Node], whole: Shape, part: Sequence[int]) -> list[Node]:
    return [clamp(g, s, 0, a - b) for s, a, b in zip(starts, whole, part, strict=True)]


def dynamic_slice(g: Graph, x: Node, starts: Sequence[Node], shape: Shape) -> Node:
    starts = [
        s if a > b else arrays.const(g, 0) for s, a, b in zip(starts, x.shape, shape, strict=True)
    ]
    if any(s.varying for s in starts) or all(map(arrays.is_const, starts)):
        starts = _within(g, starts, x.shape, shape)
        indices = [apply(g, "add", s, arrays.iota(g, shape, k)) for k, s in enumerate(starts)]
        return arrays.take(g, x, indices, shape)
    if not arrays.source(x).shape or 0 in shape:
        return arrays.view(g, arrays.source(x), shape, ())
    return g.node("window", (x, *starts), shape)


def dynamic_update_slice(g: Graph, x: Node, update: Node, starts: Sequence[Node]) -> Node:
    starts = _within(g, starts, x.shape, update.shape)
    moved = [apply(g, "sub", arrays.iota(g, x.shape, k), s) for k, s in enumerate(starts)]
    held = _within(g, moved, update.shape, [1] * len(moved))
    inside = _all(g, [apply(g, "eq", a, b) for a, b in zip(moved, held, strict=True)])
    return apply(g, "select", inside, arrays.take(g, update, held, x.shape), x)


def _positions(
    g: Graph, whole: Shape, indices: Node, shape: Shape, numbers: Sequence[Any]
) -> tuple[list[Node], Node]:
    """For each entry of the windows, which together have `shape`: its index along each axis of
    `whole`, and whether its window fits. `numbers` are a gather's or a scatter's dimension numbers."""
    window_axes, dropped, indexed, batched, batching = numbers
    batch = [a for a in range(len(shape)) if a not in window_axes]
    spanned = [a for a in range(len(whole)) if a not in (*dropped, *batched)]
    axis_of = dict(zip(spanned, window_axes, strict=True))
    axis_of |= {a: batch[b] for a, b in zip(batched, batching, strict=True)}
    positions = [
        arrays.iota(g, shape, axis_of[a]) if a in axis_of else arrays.const(g, 0)
        for a in range(len(whole))
    ]
    fits = []
    for k, a in enumerate(indexed):
        start = arrays.view(g, indices, shape, [*map(forms.variable, batch), k])
        held = clamp(g, start, 0, whole[a] - (shape[axis_of[a]] if a in axis_of else 1))
        positions[a] = apply(g, "add", held, positions[a])
        fits.append(apply(g, "eq", held, start))
    return positions, _all(g, fits)


def gather(g: Graph, x: Node, indices: Node, shape: Shape, params: dict[str, Any]) -> Node:
    positions, fits = _positions(g, x.shape, indices, shape, params["dimension_numbers"])
    taken = arrays.take(g, x, positions, shape)
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return taken
    return apply(g, "select", fits, taken, float(params["fill_value"]))


def scatter(
    g: Graph, op: str | None, x: Node, indices: Node, updates: Node, params: dict[str, Any]
) -> Node:
    """x combined with the updates by `op`, or replaced by them. Every entry looks at every update."""
    positions, fits = _positions(g, x.shape, indices, updates.shape, params["dimension_numbers"])
    both, rank = x.shape + updates.shape, len(x.shape)
    tests = [apply(g, "eq", arrays.iota(g, both, k), index) for k, index in enumerate(positions)]
    tests += [fits] * (params["mode"] != lax.GatherScatterMode.CLIP)
    hit, axes = arrays.broadcast(g, _all(g, tests), both), range(rank, len(both))
    if op is None and getattr(params["update_jaxpr"], "eqns", None):
        raise UntranslatableError("it uses `.at[].apply`")
    if op is None and updates.size > 1 and not params["unique_indices"]:  # the last update stays
        order = arrays.const(g, np.arange(updates.size).reshape(updates.shape))
        last = reduce(g, "max", apply(g, "select", hit, order, -1), axes)
        hit = apply(g, "eq", order, arrays.spread(g, last, both, range(rank)))
    how = op or "max"
    total = reduce(g, how, apply(g, "select", hit, updates, NEUTRAL[how]), axes)
    if op:
        return apply(g, op, x, total)
    return apply(g, "select", apply(g, "max", reduce(g, "max", hit, axes), 0), total, x)
