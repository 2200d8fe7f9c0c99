"""One nest of loops that fills an array, as a C function of its own.

In its forms, variable 0 is the lane, and variable k the counter of the loop at depth k.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from foresee_agent.backends.c import forms
from foresee_agent.backends.c.access import Accesses, Choice, fits
from foresee_agent.backends.c.arithmetic import NEUTRAL
from foresee_agent.backends.c.graph import Node
from foresee_agent.backends.c.memory import Place
from foresee_agent.backends.c.terms import Dialect, Term

_LANE = forms.variable(0)
_UNROLLED = 52  # the most operations in a row that one reduction is written out to
_CHAIN = 6  # terms for each partial sum; several sums keep the adders busy


class _Axis(NamedTuple):
    """A stretch of a reduction's axis: `turns` positions from `start`, `step` apart."""

    start: int
    turns: int
    step: int
    valid: int = 0  # the lanes that count, if not all do


class Kernel:
    """`text` is all of the function after its name, and `arguments` are those of this call."""

    def __init__(
        self,
        target: Place,
        node: Node,
        accesses: Accesses,
        choice: Choice,
        stored: Callable[[Node], Place | None],
        scalar: Callable[[Node], Term],
        dialect: Dialect,
    ) -> None:
        self._stored, self._scalar, self._dialect = stored, scalar, dialect
        self._accesses, self._choice = accesses, choice
        self._lanes = self._valid = dialect.lanes
        self._lines: list[list[str]] = [[]]
        self._known: list[dict[Any, Term]] = [{}]
        self._count = 0
        self._parameters: dict[Any, tuple[str, str, str, int]] = {}
        self.places: list[Place] = []
        self.reach = 0  # how far beyond an array its spare lanes read
        self._fill(target, node)
        listed = self._parameters.values()
        self.arguments = [argument for _, _, argument, _ in listed]
        self.signature = ", ".join(f"{kind}{name}" for kind, name, _, _ in listed)
        self.lines = self._lines[0]

    def _fill(self, target: Place, node: Node) -> None:
        axis, lanes, shape = self._choice.axis, self._lanes, node.shape
        self._pointer(target, "real *restrict ")
        index, heads, count = [0] * len(shape), [], ""
        for a in sorted(range(len(shape)), key=lambda a: a != axis):
            turns = -(-shape[a] // lanes) if a == axis else shape[a]
            if turns > 1:
                heads.append(self._open(turns))
                index[a] = forms.variable(len(heads))
            if a == axis:
                index[a], self._valid = lanes * index[a] + _LANE, min(shape[a], lanes)
                count = f"{shape[a]}-{lanes}*i1" if turns > 1 else str(shape[a])
        value = self._term(node, tuple(index), root=True)
        at, stride, _ = self._address(target, target.address(index))
        if target.varying or (axis is not None and fits(target, shape, axis, lanes)):
            self._lines[-1].append(f"V_AT({at}) = {value.vector()};")
        elif axis is None:
            self._lines[-1].append(f"{_entry(at)} = {value.real()};")
        else:
            self._lines[-1].append(f"v_put({at}, {stride}, {value.vector()}, {count});")
        for head in reversed(heads):
            self._close(head)

    def _open(self, turns: int) -> str:
        i = f"i{len(self._lines)}"
        self._lines.append([])
        self._known.append({})
        return f"for (whole {i} = 0; {i} < {turns}; {i}++) {{"

    def _close(self, head: str) -> None:
        body = self._lines.pop()
        self._known.pop()
        self._lines[-1] += [head, *(f"  {line}" for line in body), "}"]

    def _named(self, term: Term) -> Term:
        """In the outermost loop that can compute it."""
        known = self._known[term.level]
        if term.text not in known:
            self._count += 1
            self._lines[term.level].append(f"{term.type} t{self._count} = {term.text};")
            known[term.text] = term._replace(text=f"t{self._count}")
        return known[term.text]

    def _pointer(self, place: Place, kind: str = "const real *restrict ") -> tuple[str, int]:
        key = place.buffer, place.shift
        if key not in self._parameters:
            self._parameters[key] = kind, f"p{len(self._parameters)}", place.pointer(), place.offset
            self.places.append(place)
        return self._parameters[key][1], self._parameters[key][3]

    def _address(self, place: Place, form: int) -> tuple[str, int, int]:
        """A pointer, its stride across the lanes, and the depth at which it is known."""
        name, base = self._pointer(place)
        offset, terms = forms.parts(form - base)
        moves = [f"{factor:+}*i{k}" for k, factor in terms.items() if k]
        text = name + "".join(moves) + (f"{offset:+}" if offset else "")
        return text, terms.get(0, 0), max(terms, default=0)

    def _load(self, place: Place, index: forms.Index) -> Term:
        at, stride, level = self._address(place, place.address(index))
        if place.varying or stride == 1:
            return self._named(Term(f"V_READ({at})", True, level=level))
        if not stride:
            return self._named(Term(_entry(at), level=level))
        self.reach = max(self.reach, stride * self._lanes)
        entries = [_entry(f"{at}+{k * stride}") for k in range(self._valid)]
        return self._named(Term(f"(vec){{{', '.join(entries)}}}", True, level=level))

    def _term(self, node: Node, index: forms.Index, root: bool = False) -> Term:
        for known in self._known:
            if (node, index) in known:
                return known[node, index]
        if not (node.shape or root):
            term = self._argument(node)
        elif place := self._stored(node):
            term = self._load(place, index)
        elif node.op == "view":
            term = self._term(node.args[0], forms.compose(node.detail, index))
        elif node.op == "reduce":
            term = self._reduce(node, index)
        elif node.op == "take":
            term = self._take(node, index)
        else:
            term = self._apply(node.op, *(self._term(arg, index) for arg in node.args))
        self._known[term.level][node, index] = term
        return term

    def _apply(self, op: str, *args: Term) -> Term:
        return self._named(self._dialect.operation(op, args))

    def _argument(self, node: Node) -> Term:
        term = self._scalar(node)
        if term.number is not None:
            return term
        name = f"s{len(self._parameters)}"
        self._parameters[node] = f"{term.type} ", name, term.text, 0
        return term._replace(text=name)

    def _take(self, node: Node, index: forms.Index) -> Term:
        x, place = node.args[0], self._stored(node.args[0])
        assert place is not None
        unit = self._lanes if place.varying else 1
        low, high = forms.extent(place.address(forms.identity(x.shape)), x.shape)
        position = self._dialect.literal(float(place.offset - low) / unit)
        for arg, stride in zip(node.args[1:], place.strides, strict=True):
            factor = self._dialect.literal(stride / unit)
            position = self._apply(
                "add", position, self._apply("mul", self._term(arg, index), factor)
            )
        at, last = self._address(place, low)[0], (high - low) // unit
        if position.wide or place.varying:
            text = f"v_pick({at}, {position.vector()}, {last}, {int(place.varying)})"
            return self._named(Term(text, True, level=position.level))
        text = f"({at})[WITHIN({position.text}, {last})]"
        return self._named(Term(text, level=position.level))

    def _reduce(self, node: Node, index: forms.Index) -> Term:
        sizes, lanes = node.args[0].shape[len(index) :], self._lanes
        axis_in_lanes, valid = self._choice.within.get(node), self._valid
        axes = [_Axis(0, size, 1) for size in sizes]
        stretches = [axes]
        if axis_in_lanes is not None:
            whole, rest = divmod(sizes[axis_in_lanes], lanes)
            both = _Axis(_LANE, whole, lanes), _Axis(_LANE + whole * lanes, rest > 0, lanes, rest)
            stretches = [
                [*axes[:axis_in_lanes], part, *axes[axis_in_lanes + 1 :]]
                for part in both
                if part.turns
            ]
            self._valid = min(sizes[axis_in_lanes], lanes)
        totals = []
        for stretch in stretches:
            total = self._fold(node, index, stretch)
            if axis_in_lanes is not None and stretch[axis_in_lanes].valid:
                neutral = self._dialect.literal(NEUTRAL[node.detail]).vector()
                text = f"V_SELECT(V_FIRST({stretch[axis_in_lanes].valid}), {total.vector()}, {neutral})"
                total = self._named(Term(text, True, level=total.level))
            totals.append(total)
        total, self._valid = self._combine(node.detail, totals), valid
        if axis_in_lanes is None:
            return total
        return self._named(Term(f"v_total_{node.detail}({total.vector()})", level=total.level))

    def _combine(self, op: str, terms: list[Term]) -> Term:
        chains = min(-(-len(terms) // _CHAIN), 4)
        combine = functools.partial(self._apply, op)
        return functools.reduce(
            combine, [functools.reduce(combine, terms[k::chains]) for k in range(chains)]
        )

    def _fold(self, node: Node, index: forms.Index, axes: list[_Axis]) -> Term:
        """Over `axes`, which follow those of `index`."""
        budget = max(_UNROLLED // self._accesses.work(node), 1)
        if math.prod(axis.turns for axis in axes) <= budget:
            indices = [index]
            for axis in axes:
                indices = [
                    (*i, axis.start + k * axis.step) for i in indices for k in range(axis.turns)
                ]
            return self._combine(node.detail, [self._term(node.args[0], i) for i in indices])
        (start, turns, step, _), rest = axes[0], axes[1:]
        block = min(max(budget // math.prod(axis.turns for axis in rest), 1), 4, turns)
        if turns == 1:
            return self._fold(node, (*index, start), rest)
        self._count += 1
        name, level, head = f"t{self._count}", len(self._lines) - 1, self._open(turns // block)
        moving = start + block * step * forms.variable(level + 1)
        if block == 1:
            part = self._fold(node, (*index, moving), rest)
        else:
            part = self._fold(node, index, [_Axis(moving, block, step), *rest])
        total = Term(name, part.wide, level=level)
        neutral = self._dialect.literal(NEUTRAL[node.detail])
        self._lines[-1].append(
            f"{name} = {self._dialect.operation(node.detail, [total, part]).text};"
        )
        first = neutral.vector() if part.wide else neutral.text
        self._lines[-2].append(f"{total.type} {name} = {first};")
        self._close(head)
        if not turns % block:
            return total
        left = _Axis(start + (turns - turns % block) * step, turns % block, step)
        return self._apply(node.detail, total, self._fold(node, index, [left, *rest]))


def _entry(pointer: str) -> str:
    return f"*({pointer})"
