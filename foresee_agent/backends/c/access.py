"""What the loops that compute an array would read, and the axis along which they are best vectorised."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from foresee_agent.backends.c import forms
from foresee_agent.backends.c.arithmetic import OPERATIONS
from foresee_agent.backends.c.graph import Node
from foresee_agent.backends.c.memory import Place, padded

# Rough times, in units of one addition or load.
_ACROSS_LANES = 6
_REGISTERS = 8  # gathered vectors that an outer loop can hold for the inner ones
_CHEAP = "add sub mul neg max min lt le eq ne and or not select fabs rint".split()  # noqa: SIM905
_WORK = dict.fromkeys(OPERATIONS, 12) | dict.fromkeys(_CHEAP, 1) | {"div": 4, "sqrt": 6}


class Read(NamedTuple):
    place: Place
    address: int | None  # a form in the loops' variables, if it is one


@dataclass
class _Nest:
    """The loops over the result, or those of one reduction within them."""

    sizes: dict[int, int]
    work: int = 0
    reads: list[Read] = field(default_factory=list)
    views: list[tuple[Node, forms.Index]] = field(default_factory=list)  # those of stored arrays


class Choice(NamedTuple):
    cost: float
    axis: int | None  # of the result
    within: dict[Node, int | None]  # for each reduction that has the lanes, among its own axes


class Accesses:
    def __init__(self, node: Node, stored: Callable[[Node], Place | None], lanes: int) -> None:
        """`stored` gives the place of an array, or None if it is to be computed here."""
        self._node, self._stored, self._lanes = node, stored, lanes
        self._outer = _Nest(dict(enumerate(node.shape)))
        self._inner: dict[Node, _Nest] = {}
        self._seen: set[tuple[Node, forms.Index]] = set()
        self._visit(node, forms.identity(node.shape), self._outer, True)

    def work(self, reduction: Node) -> int:
        return self._inner[reduction].work

    def reads(self) -> list[Read]:
        """An address is given only where it is read once, as the result's entry is written."""
        summed = [Read(r.place, None) for nest in self._inner.values() for r in nest.reads]
        return self._outer.reads + summed

    def best(self, target: Place | None, inner: int | None = None) -> Choice:
        """For writing to `target`, or else to a new array that is contiguous along `inner`."""
        shape, lanes = self._node.shape, self._lanes
        if lanes == 1 or self._node.varying or (target and target.varying):
            return Choice(0.0, None, {})
        axes = [a for a in reversed(range(len(shape))) if shape[a] > 1]
        choices = []
        for axis in [*axes, None]:
            if axis is None:
                stores = 1
            elif target is None:
                stores = 1 if axis == inner else min(shape[axis], lanes) + 2
            else:
                stores = 1 if fits(target, shape, axis, lanes) else min(shape[axis], lanes) + 2
            cost, within = self._cost(self._outer, self._outer.sizes, axis, stores + 1), {}
            for node, nest in self._inner.items():
                axes_tried = [None, *nest.sizes] if axis is None else [axis]
                sizes = self._outer.sizes | nest.sizes
                finish = dict.fromkeys(nest.sizes, _ACROSS_LANES * self._node.size)
                costs = [self._cost(nest, sizes, k, 0) + finish.get(k, 0) for k in axes_tried]  # type: ignore[arg-type]
                chosen, cost = axes_tried[costs.index(min(costs))], cost + min(costs)
                within[node] = list(nest.sizes).index(chosen) if chosen in nest.sizes else None
            choices.append(Choice(cost, axis, within))
        return min(choices, key=lambda choice: choice.cost)

    def to_transpose(self, axis: int | None) -> dict[Node, int]:
        """The views that a sum would gather again and again, each with its axis in the lanes."""
        transposed: dict[Node, int] = {}
        if axis is None:
            return {}
        for nest in self._inner.values():
            for view, index in nest.views:
                terms = forms.parts(self._stored(view).address(index))[1]  # type: ignore[union-attr]
                count = math.prod(size for k, size in nest.sizes.items() if k in terms)
                again = math.prod(n for k, n in self._outer.sizes.items() if k not in terms)
                lanes = forms.variable(axis)
                if terms.get(axis, 0) > 1 and count > _REGISTERS and again > 2 and lanes in index:
                    transposed[view] = index.index(lanes)
        return transposed

    def _cost(self, nest: _Nest, sizes: dict[int, int], axis: int | None, extra: int) -> float:
        turns = {k: -(-size // self._lanes) if k == axis else size for k, size in sizes.items()}
        count = math.prod(turns.values())
        cost = count * (nest.work / 2 + extra)
        for read in nest.reads:
            terms = (
                dict.fromkeys(sizes, 2) if read.address is None else forms.parts(read.address)[1]
            )
            stride = terms.get(axis, 0)  # type: ignore[arg-type]
            if stride < 0:
                return math.inf
            # What an outer loop reads once, the inner ones find in a register.
            gathered = 1.5 * min(sizes[axis], self._lanes) if axis is not None and stride > 1 else 0
            cost += count / 2 + gathered * math.prod(turns[k] for k in terms)
        return cost

    def _visit(self, node: Node, index: forms.Index, nest: _Nest, root: bool = False) -> None:
        if (node, index) in self._seen or not (node.shape or root):
            return
        self._seen.add((node, index))
        if place := self._stored(node):
            nest.reads.append(Read(place, place.address(index)))
            nest.views += [(node, index)] * (node.op == "view")
        elif node.op == "view":
            self._visit(node.args[0], forms.compose(node.detail, index), nest)
        elif node.op == "reduce":
            sizes = node.args[0].shape[len(node.shape) :]
            first = len(self._node.shape) + sum(len(n.sizes) for n in self._inner.values())
            inner_nest = self._inner[node] = _Nest(dict(enumerate(sizes, first)), 1)
            self._visit(node.args[0], index + forms.identity(sizes, first), inner_nest)
        else:
            if node.op == "take" and (place := self._stored(node.args[0])):
                nest.reads.append(Read(place, None))
            nest.work += _WORK.get(node.op, 2)
            for arg in node.args[node.op == "take" :]:
                self._visit(arg, index, nest)


def fits(target: Place, shape: tuple[int, ...], axis: int, lanes: int) -> bool:
    """Whether whole vectors can be stored along an axis."""
    return target.strides[axis] == 1 and padded(shape[axis], lanes) <= max(target.room, shape[axis])
