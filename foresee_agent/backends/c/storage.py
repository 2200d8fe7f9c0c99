"""The statements that put values in memory, and read them from there."""

import dataclasses

import numpy as np

from foresee_agent.backends.c import forms
from foresee_agent.backends.c.access import Accesses, Read
from foresee_agent.backends.c.graph import Node
from foresee_agent.backends.c.kernel import Kernel
from foresee_agent.backends.c.memory import Memory, Place, padded
from foresee_agent.backends.c.terms import Dialect, Term


class Storage:
    """A scalar is a C variable, in `terms`. An array is in `places`, unless it is fused or a view."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect, self.memory = dialect, Memory(dialect.lanes)
        self.terms: dict[Node, Term] = {}
        self.places: dict[Node, Place] = {}
        self.kernels: dict[tuple[str, ...], str] = {}  # a signature and a body, with their name
        self.lines: list[str] = []
        self.indent = 1
        self._known_accesses: dict[Node, Accesses] = {}
        self._count = 0

    def write(self, line: str, *places: Place) -> None:
        for place in places:
            self.memory.touch(place.buffer)
        self.memory.tick()
        self.lines.append("  " * self.indent + line)

    def name(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def define(self, node: Node, term: Term, *places: Place) -> None:
        self.terms[node] = term._replace(text=self.name("v"))
        self.write(f"{term.type} {self.terms[node].text} = {term.text};", *places)

    def scalar(self, node: Node) -> Term:
        return self.dialect.literal(float(node.detail)) if node.op == "const" else self.terms[node]

    def stored(self, node: Node) -> Place | None:
        if node.op == "view" and node not in self.places:
            place = self.stored(node.args[0])
            return place and place.viewed(node.detail, len(node.shape))
        if node.op == "const" and node.shape and node not in self.places:
            self.places[node] = self.memory.constant(node.detail)
        return self.places.get(node)

    def settle(self, node: Node, place: Place) -> None:
        """`node` is at `place`."""
        if node.shape:
            self.places[node] = place
        else:
            text = f"V_READ({place.pointer()})" if place.varying else f"*({place.pointer()})"
            self.define(node, Term(text, place.varying), place)

    def allocate(self, node: Node, varying: bool, rows: int | None = None) -> Place:
        """New memory in the layout that is the cheapest to fill with `node`, or with `rows` of it."""
        inner = None if varying else self._inner(node)
        room = 0 if inner is None else self._room(node, inner)
        if rows is None:
            return self.memory.allocate(node.shape, varying, inner, room)
        across = inner is None or node.size <= 3
        return self.memory.allocate((rows, *node.shape), varying, 0 if across else inner + 1, room)  # type: ignore[operator]

    def store(self, node: Node) -> Place:
        """`node`, computed into new memory."""
        place = self.allocate(node, node.varying)
        self.fill(place, node)
        return place

    def fill(self, place: Place, node: Node) -> None:
        if not node.size:
            return
        if node in self.terms or (node.op == "const" and not node.shape):
            self._put(place, place.offset, node)
        elif self._is_loose(node, "table"):
            for index, scalar in zip(np.ndindex(node.shape), node.args, strict=True):
                self._put(place, place.address(index), scalar)
        elif self._is_loose(node, "join"):
            # In order, since spare lanes overwrite the start of the next piece.
            for start, piece in _pieces(node):
                self.fill(place.after(node.detail, start), piece)
        elif node.op == "view" and node.size <= 2 and not node.args[0].shape:
            for index in np.ndindex(node.shape):
                self._put(place, place.address(index), node.args[0])
        else:
            accesses = self._accesses(node)
            choice = accesses.best(place)
            views = accesses.to_transpose(choice.axis)
            if copies := {view: self._transposed(view, axis) for view, axis in views.items()}:
                self.places.update(copies)
                accesses = Accesses(node, self.stored, self.dialect.lanes)
                choice = accesses.best(place)
            self._call(
                Kernel(place, node, accesses, choice, self.stored, self.scalar, self.dialect)
            )
            for view in copies:
                del self.places[view]

    def reads(self, node: Node) -> list[Read]:
        """What `fill` would read."""
        if not node.shape or not node.size or self._is_loose(node, "table"):
            return []
        if self._is_loose(node, "join"):
            return [Read(read.place, None) for piece in node.args for read in self.reads(piece)]
        return self._accesses(node).reads()

    def _transposed(self, view: Node, inner: int) -> Place:
        """A copy that is contiguous along `inner`, and holds a repeated entry once."""
        view_axes = forms.variables(view.detail)
        shape = tuple(size if a in view_axes else 1 for a, size in enumerate(view.shape))
        place = self.memory.allocate(shape, False, inner)
        self.fill(place, dataclasses.replace(view, shape=shape))
        return place._replace(
            strides=tuple(s * (a in view_axes) for a, s in enumerate(place.strides))
        )

    def _is_loose(self, node: Node, op: str) -> bool:
        return node.op == op and node not in self.places

    def _put(self, place: Place, offset: int, scalar: Node) -> None:
        at, term = place.pointer(offset), self.scalar(scalar)
        line = f"V_AT({at}) = {term.vector()};" if place.varying else f"*({at}) = {term.real()};"
        self.write(line, place)

    def _call(self, kernel: Kernel) -> None:
        name = self.kernels.setdefault((kernel.signature, *kernel.lines), f"k{len(self.kernels)}")
        self.memory.slack = max(self.memory.slack, kernel.reach)
        self.write(f"{name}({', '.join(kernel.arguments)});", *kernel.places)

    def _accesses(self, node: Node) -> Accesses:
        key = self.stored(node) is None
        if not key or node not in self._known_accesses:
            accesses = Accesses(node, self.stored, self.dialect.lanes)
            if not key:
                return accesses
            self._known_accesses[node] = accesses
        return self._known_accesses[node]

    def _inner(self, node: Node) -> int | None:
        axes = sorted(forms.variables(forms.identity(node.shape)), reverse=True)
        if len(axes) < 2 or self.dialect.lanes == 1:
            return axes[0] if axes else None
        # Padding is work for whatever reads it.
        lanes = self.dialect.lanes
        waste = {a: node.size * padded(node.shape[a], lanes) / node.shape[a] / lanes for a in axes}
        return min(
            axes, key=lambda a: (self._cost(node, a) + waste[a]) * (1 if a == axes[0] else 1.3)
        )

    def _cost(self, node: Node, inner: int) -> float:
        if self._is_loose(node, "join"):
            return sum(self._cost(piece, inner) for piece in node.args)
        return 0.0 if self._is_loose(node, "table") else self._accesses(node).best(None, inner).cost

    def _room(self, node: Node, inner: int) -> int:
        """The length of a row that lets every piece be stored in whole vectors."""
        if self._is_loose(node, "join"):
            along = node.detail == inner
            return max(start * along + self._room(piece, inner) for start, piece in _pieces(node))
        size = node.shape[inner]
        return (
            size if self._is_loose(node, "table") or size < 3 else padded(size, self.dialect.lanes)
        )


def _pieces(node: Node) -> list[tuple[int, Node]]:
    starts = np.cumsum([0, *(piece.shape[node.detail] for piece in node.args)]).tolist()
    return list(zip(starts, node.args, strict=False))
