"""A program as nodes in nested scopes. Every value is real: truth is 0 or 1, and integers are whole.

A node's `op` is an elementwise operation of `arithmetic`, or one of these:

    const    the array `detail`
    view     args[0] at the index `detail`, whose variables are the node's own axes
    table    an array of the scalars `args`
    join     `args` end to end along the axis `detail`
    reshape  args[0] in another shape
    window   the part of args[0] that starts at the scalars args[1:]
    take     args[0] at the indices args[1:]
    reduce   args[0] without its last axes, combined by the operation `detail`
    given    what a caller, a loop or a branch provides; it needs the nodes in the list `detail`
    test     leaves the loop unless args[0] holds
    any      whether args[0] holds in any lane
    loop, branch   see `Loop` and `Branch`
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Shape = tuple[int, ...]


class UntranslatableError(Exception):
    """The function does something that has no form in C."""


@dataclass(eq=False, slots=True)
class Scope:
    depth: int
    floor: "Scope | None"  # the nearest branch, out of which no work may be moved
    nodes: list["Node"] = field(default_factory=list)
    open: bool = True


@dataclass(eq=False, slots=True, repr=False)
class Node:
    op: str
    args: tuple["Node", ...]
    shape: Shape
    detail: Any
    scope: Scope
    varying: bool  # whether each SIMD lane has a value of its own

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Carry(NamedTuple):
    current: Node
    first: Node
    following: Node
    last: Node

    def needed(self, live: set[Node]) -> bool:
        used = self.current in live or (self.last in live and self.last is not self.first)
        return used and self.current.size > 0


class Loop(NamedTuple):
    scope: Scope
    length: int | None  # None for a loop that its `test` ends
    reverse: bool
    wide: bool  # whether each turn serves as many rows as there are lanes
    counter: Node
    carries: list[Carry]
    reads: list[tuple[Node, Node]]  # a row, and its table
    writes: list[tuple[Node, Node]]


class Branch(NamedTuple):
    """Runs the scope that args[0] numbers."""

    scopes: list[Scope]
    results: list[tuple[Node, list[Node]]]  # each with its value in every scope


class Graph:
    """Equal nodes are made once, in the outermost scope that has their arguments."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.wide = lanes, False
        self.root = self.scope = Scope(0, None)
        self.nodes: list[Node] = []
        self._known: dict[Any, Node] = {}

    def node(
        self, op: str, args: tuple[Node, ...], shape: Shape, detail: Any = None, key: Any = None
    ) -> Node:
        """`key` stands in for a `detail` that cannot be hashed."""
        key = op, args, shape, detail if key is None else key
        node = self._known.get(key)
        if node is None or not node.scope.open:
            scope = self.root if op in ("const", "view") else self.scope.floor or self.root
            for arg in args:
                scope = arg.scope if arg.scope.depth > scope.depth else scope
            varying = op != "any" and any(arg.varying for arg in args)
            node = self._known[key] = self._add(Node(op, args, shape, detail, scope, varying))
        return node

    def given(self, shape: Shape, varying: bool, *needs: Node) -> Node:
        return self._add(Node("given", (), shape, list(needs), self.scope, varying))

    def statement(self, op: str, args: tuple[Node, ...], detail: Any = None) -> Node:
        """A node that stays where it is."""
        return self._add(Node(op, args, (), detail, self.scope, False))

    @contextlib.contextmanager
    def nested(self, branch: bool = False, wide: bool = False) -> Iterator[Scope]:
        outer, was_wide = self.scope, self.wide
        scope = Scope(outer.depth + 1, outer.floor)
        if branch:
            scope.floor = scope
        self.scope, self.wide = scope, wide or was_wide
        yield scope
        self.scope, self.wide, scope.open = outer, was_wide, False

    def small(self, size: int, varying: bool) -> bool:
        """Whether an array is better kept as separate scalars, which need no memory and no loop."""
        return size <= (16 if varying else 8 if self.lanes == 1 else 3)

    def _add(self, node: Node) -> Node:
        node.scope.nodes.append(node)
        self.nodes.append(node)
        return node
