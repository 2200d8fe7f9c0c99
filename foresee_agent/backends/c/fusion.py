"""Which nodes a program needs, and which of those are computed inside the loops of their one user."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from foresee_agent.backends.c import forms
from foresee_agent.backends.c.arithmetic import OPERATIONS
from foresee_agent.backends.c.arrays import source
from foresee_agent.backends.c.graph import Graph, Node, Scope

_DEEPEST = 40  # operations nested in one expression


class _Use(NamedTuple):
    """A read of a node by the loops that fill `user`."""

    user: Any
    scope: Scope
    at: forms.Index
    loops: frozenset[int]  # their variables
    whole: bool  # whether they only copy it
    reducing: bool


def needed(outputs: Sequence[Node]) -> set[Node]:
    nodes: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node not in nodes:
            nodes.add(node)
            waiting += node.detail if node.op == "given" else node.args
    return nodes


def _copy(user: Any, node: Node, scope: Scope) -> _Use:
    index = forms.identity(node.shape)
    return _Use(user, scope, index, frozenset(forms.variables(index)), True, False)


def fused(g: Graph, outputs: Sequence[Node], live: set[Node]) -> set[Node]:
    """The arrays that need no memory: each is read once, at no more places than it has entries."""
    uses: dict[Node, set[_Use | None]] = defaultdict(set)  # None asks for it in memory
    depth: dict[Node, int] = defaultdict(int)
    inlined = set()
    stretch = _stretches(g, live)

    def waits(node: Node, use: _Use) -> bool:
        """Whether several arrays would be kept through a long loop, where this one would do."""
        user = use.user
        while isinstance(user, tuple):
            user = user[0]
        arrays = {source(arg) for arg in node.args if arg.size >= node.size}
        several = sum(a.op != "const" and a.size >= node.size for a in arrays) > 1
        return (
            several
            and user in stretch
            and user.scope is node.scope
            and stretch[user] > stretch[node]
        )

    for k, node in enumerate(outputs):
        uses[node].add(_copy(k, node, g.root))
    for node in reversed(g.nodes):
        if node not in live:
            continue
        users = uses.pop(node, set())
        if node.op == "view":
            for use in users:
                moved = use and use._replace(at=forms.compose(node.detail, use.at), whole=False)
                uses[node.args[0]].add(moved if node.shape else None)
            uses[node.args[0]] |= set() if node.shape else {None}
            depth[node.args[0]] = max(depth[node.args[0]], depth[node])
            continue
        use = next(iter(users)) if len(users) == 1 else None
        if use and depth[node] < _DEEPEST and _fits(node, use) and not waits(node, use):
            inlined.add(node)
        else:
            use, depth[node] = _copy(node, node, node.scope), 0
        for operand, further in _reads(node, use, live):
            uses[operand].add(further)
            depth[operand] = max(depth[operand], depth[node] + 1)
    return inlined


def _stretches(g: Graph, live: set[Node]) -> dict[Node, int]:
    """For each node, how many while loops come before it in its scope. The most memory is used in those."""
    counts: dict[Scope, int] = defaultdict(int)
    stretches = {}
    for node in g.nodes:
        stretches[node] = counts[node.scope]
        counts[node.scope] += node in live and node.op == "loop" and node.detail.length is None
    return stretches


def _fits(node: Node, use: _Use) -> bool:
    if not node.shape or use.scope is not node.scope:
        return False
    if node.op in ("table", "join"):
        return use.whole
    once = forms.variables(use.at) == use.loops
    if node.op == "reduce":
        return once and not use.reducing
    return once and (node.op in OPERATIONS or node.op == "take")


def _reads(node: Node, use: _Use, live: set[Node]) -> Iterator[tuple[Node, _Use | None]]:
    inner = use._replace(whole=False)
    if node.op in OPERATIONS:
        yield from ((arg, inner) for arg in node.args)
    elif node.op == "take":
        yield from ((arg, inner if k else None) for k, arg in enumerate(node.args))
    elif node.op == "reduce":
        (x,) = node.args
        more = forms.identity(x.shape[len(node.shape) :], max(use.loops, default=0) + 1)
        loops = use.loops | forms.variables(more)
        # The user is this node too, as two sums do not share their loops.
        yield x, _Use((use.user, node), use.scope, use.at + more, loops, False, True)
    elif node.op in ("join", "reshape"):
        yield from ((x, _copy((node, k), x, node.scope)) for k, x in enumerate(node.args))
    elif node.op == "window":
        yield node.args[0], None
    elif node.op == "loop":
        loop = node.detail
        for carry in loop.carries:
            now, first, following, _ = carry
            if carry.needed(live):
                yield first, _copy((now, 0), first, node.scope)
                yield following, _copy((now, 1), following, loop.scope)
        for row, table in loop.reads:
            if row in live:
                yield table, _copy(row, table, node.scope) if loop.wide else None
        yield from ((x, _copy(table, x, loop.scope)) for x, table in loop.writes if table in live)
    elif node.op == "branch":
        for result, values in node.detail.results:
            for x, scope in zip(values, node.detail.scopes, strict=True):
                if result in live:
                    yield x, _copy((result, scope), x, scope)
