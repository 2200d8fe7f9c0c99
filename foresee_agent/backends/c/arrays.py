"""Nodes that arrange values and compute none. Most cost nothing when the program runs."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from foresee_agent.backends.c import forms
from foresee_agent.backends.c.graph import Graph, Node, Shape

_MOST_SCALARS = 16  # in an array that is computed entry by entry, as its operands were


def const(g: Graph, value: Any) -> Node:
    """Only one slice is kept of an axis along which nothing changes."""
    value = np.asarray(value, dtype=float)
    shape = value.shape
    kept: list[int] = []
    if not value.size:
        return g.node("const", (), shape, value, b"")
    for axis in reversed(range(len(shape))):
        first = value.take([0], axis)
        if ((value == first) | ((value != value) & (first != first))).all():
            value = first.squeeze(axis)
        else:
            kept.insert(0, axis)
    node = g.node("const", (), value.shape, value, value.tobytes())
    return spread(g, node, shape, kept) if len(kept) < len(shape) else node


def source(x: Node) -> Node:
    return x.args[0] if x.op == "view" else x


def is_const(x: Node) -> bool:
    return source(x).op == "const"


def numbers(x: Node) -> np.ndarray:
    """The value of a node that `is_const`."""
    return x.detail if x.op == "const" else _viewed(x.args[0].detail, x.shape, x.detail)


def literal(x: Node) -> float | None:
    """The number that every entry is known to be, if there is one."""
    x = source(x)
    return float(x.detail) if x.op == "const" and not x.shape else None


def in_scalars(x: Node) -> bool:
    """Whether the entries are at hand one by one, and few."""
    return source(x).op == "table" and x.size <= _MOST_SCALARS


def axes_of(x: Node) -> set[int]:
    """Those along which the value may change."""
    return forms.variables(x.detail if x.op == "view" else forms.identity(x.shape))


def _viewed(value: np.ndarray, shape: Shape, index: forms.Index) -> np.ndarray:
    grids = np.indices(shape, sparse=True)
    return np.broadcast_to(value[tuple(forms.substitute(i, grids) for i in index)], shape)


def view(g: Graph, x: Node, shape: Sequence[int], index: Sequence[int]) -> Node:
    shape = tuple(map(int, shape))
    if 0 in shape:
        return const(g, np.zeros(shape))
    identity = forms.identity(shape)
    index = forms.compose(tuple(map(int, index)), identity)
    if x.op == "view":
        x, index = x.args[0], forms.compose(x.detail, index)
    if shape == x.shape and index == identity:
        return x
    if x.op == "const" and x.shape:
        value = _viewed(x.detail, shape, index)
        if (value == value.flat[0]).all() or not shape:
            return view(g, const(g, value.flat[0]), shape, ())
    if x.op == "join":
        (low, high), start = forms.extent(index[x.detail], shape), 0
        for piece in x.args:
            if start <= low and high < start + piece.shape[x.detail]:
                moved = [i - start * (axis == x.detail) for axis, i in enumerate(index)]
                return view(g, piece, shape, moved)
            start += piece.shape[x.detail]
    if x.op == "table":
        flat = sum(i * stride for i, stride in zip(index, forms.dense(x.shape), strict=True))
        if not forms.variables([flat]):
            return view(g, x.args[flat], shape, ())
        if forms.variables([flat]) == forms.variables(identity):
            return table(g, [x.args[forms.substitute(flat, i)] for i in np.ndindex(shape)], shape)
    return g.node("view", (x,), shape, index)


def spread(g: Graph, x: Node, shape: Sequence[int], axes: Sequence[int]) -> Node:
    """x broadcast to `shape`, with its own axes at `axes`."""
    index = [forms.variable(a) * (size > 1) for a, size in zip(axes, x.shape, strict=True)]
    return view(g, x, shape, index)


def broadcast(g: Graph, x: Node, shape: Shape) -> Node:
    if x.shape == shape:
        return x
    return spread(g, x, shape, range(len(shape) - len(x.shape), len(shape)))


def keeping(g: Graph, x: Node, axes: Sequence[int]) -> Node:
    """x with just these axes, in this order, and the first entry along any other."""
    index = [forms.variable(axes.index(a)) if a in axes else 0 for a in range(len(x.shape))]
    return view(g, x, [x.shape[a] for a in axes], index)


def cut(g: Graph, x: Node, axis: int, start: int, size: int, step: int = 1) -> Node:
    index, shape = list(forms.identity(x.shape)), list(x.shape)
    index[axis], shape[axis] = start + step * forms.variable(axis), size
    return view(g, x, shape, index)


def entries(g: Graph, x: Node) -> list[Node]:
    if x.op == "table":
        return list(x.args)
    return [view(g, x, (), index) for index in np.ndindex(x.shape)]


def table(g: Graph, scalars: Sequence[Node], shape: Shape) -> Node:
    if all(scalar is scalars[0] for scalar in scalars):
        return view(g, scalars[0], shape, ())
    if all(scalar.op == "const" for scalar in scalars):
        return const(g, np.reshape([scalar.detail for scalar in scalars], shape))
    return g.node("table", tuple(scalars), shape)


def join(g: Graph, pieces: Sequence[Node], axis: int) -> Node:
    shape = list(pieces[0].shape)
    shape[axis] = sum(piece.shape[axis] for piece in pieces)
    pieces = [piece for piece in pieces if piece.size]
    if len(pieces) < 2:
        return pieces[0] if pieces else const(g, np.zeros(shape))
    if all(map(is_const, pieces)):
        return const(g, np.concatenate([numbers(piece) for piece in pieces], axis))
    loose = all(is_const(p) or in_scalars(p) or g.small(p.size, p.varying) for p in pieces)
    if loose and math.prod(shape) <= _MOST_SCALARS:
        grids = [np.array(entries(g, piece), object).reshape(piece.shape) for piece in pieces]
        return table(g, np.concatenate(grids, axis).ravel().tolist(), tuple(shape))
    return g.node("join", tuple(pieces), tuple(shape), axis)


def reshape(g: Graph, x: Node, shape: Shape) -> Node:
    if is_const(x):
        return const(g, numbers(x).reshape(shape))
    index = _split(x.shape, shape) if source(x).shape else (0,) * len(x.shape)
    if index is not None:
        return view(g, x, shape, index)
    if in_scalars(x) or g.small(x.size, x.varying):
        return table(g, entries(g, x), shape)
    return g.node("reshape", (x.args[0] if x.op == "reshape" else x,), shape)


def _split(old: Shape, new: Shape) -> forms.Index | None:
    """The index into the old shape, if the new one only splits its axes."""
    index, axes = [], iter(reversed(range(len(new))))
    for size in reversed(old):
        form, covered = 0, 1
        while covered < size:
            axis = next(axes)
            form, covered = form + covered * forms.variable(axis), covered * new[axis]
        if covered > size:
            return None
        index.append(form)
    return tuple(reversed(index))


def iota(g: Graph, shape: Shape, axis: int) -> Node:
    return spread(g, const(g, np.arange(shape[axis])), shape, [axis])


def take(g: Graph, x: Node, indices: Sequence[Node], shape: Shape) -> Node:
    """x at an index for each of its axes. They must be within its bounds."""
    indices = [broadcast(g, index, shape) for index in indices]
    if not source(x).shape or 0 in shape:
        return view(g, source(x), shape, ())
    if all(map(is_const, indices)):
        known = [numbers(index).astype(int) for index in indices]
        fitted = [form for form in map(_affine, known) if form is not None]
        if len(fitted) == len(known):
            return view(g, x, shape, fitted)
        if is_const(x):
            return const(g, numbers(x)[tuple(known)])
        if in_scalars(x) or g.small(math.prod(shape), x.varying):
            places = zip(*(index.ravel().tolist() for index in known), strict=True)
            return table(g, [view(g, x, (), place) for place in places], shape)
    return g.node("take", (x, *indices), shape)


def _affine(values: np.ndarray) -> int | None:
    first = int(values.flat[0])
    steps = [
        int(values.flat[stride]) - first if size > 1 else 0
        for size, stride in zip(values.shape, forms.dense(values.shape), strict=True)
    ]
    form = sum(itertools.starmap(lambda k, step: step * forms.variable(k), enumerate(steps)), first)
    return form if (forms.substitute(form, np.indices(values.shape)) == values).all() else None
