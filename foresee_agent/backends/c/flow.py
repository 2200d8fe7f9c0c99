"""Loops and branches in a graph.

A scan that carries nothing is a map, and its rows go side by side in the SIMD lanes. Inside it, a
loop or branch on which the lanes disagree runs for all of them, and each keeps its own result.
"""

from collections.abc import Callable, Sequence

import numpy as np

from foresee_agent.backends.c import arrays
from foresee_agent.backends.c.arithmetic import apply, reduce
from foresee_agent.backends.c.graph import Branch, Carry, Graph, Loop, Node
from foresee_agent.backends.c.primitives import row, select, stack

Body = Callable[[list[Node]], list[Node]]


def unrolled(
    g: Graph, body: Body, first: list[Node], tables: list[Node], length: int, reverse: bool
) -> list[Node]:
    rows, count = {}, len(first)
    for k in reversed(range(length)) if reverse else range(length):
        results = body(first + [row(g, table, 0, k) for table in tables])
        first, rows[k] = results[:count], results[count:]
    columns = zip(*(rows[k] for k in range(length)), strict=True)
    return first + [stack(g, column, 0) for column in columns]


def loop(
    g: Graph,
    body: Body,
    first: list[Node],
    tables: Sequence[Node] = (),
    length: int | None = None,
    reverse: bool = False,
    going: Body | None = None,
) -> list[Node]:
    """`lax.scan` for `length` turns, or else `lax.while_loop` while `going`."""
    wide = g.lanes > 1 and not g.wide and not first and length is not None
    varying, count = [x.varying for x in first], len(first)
    while True:
        with g.nested(wide=wide) as scope:
            counter = g.given((), wide)
            current = [g.given(x.shape, v, x) for x, v in zip(first, varying, strict=True)]
            reads: list[tuple[Node, Node]] = []
            rows = [_row(g, table, counter, reads) for table in tables]
            tests, results = _turn(g, body, current, rows, going)
        varies_now = [v or x.varying for v, x in zip(varying, results, strict=False)]
        if varies_now == varying:
            break
        varying = varies_now
    detail = Loop(scope, length, reverse, wide, counter, [], reads, [])
    node, outputs = g.statement("loop", tests, detail), []
    for now, start, following in zip(current, first, results, strict=False):
        now.detail.append(following)
        if following is now or not now.size:
            outputs.append(start)
        else:
            outputs.append(g.given(now.shape, now.varying, node, start, following))
        detail.carries.append(Carry(now, start, following, outputs[-1]))
    for value in results[count:]:
        shape = (length or 0, *value.shape)
        if value.scope is scope:
            outputs.append(g.given(shape, value.varying and not wide, node, value))
            detail.writes.append((value, outputs[-1]))
        else:
            outputs.append(arrays.broadcast(g, value, shape))
    return outputs


def batched_loop(g: Graph, body: Body, first: list[Node], going: Body) -> list[Node]:
    """A while loop under `vmap`, whose test has an entry for each member of the batch."""

    def any_going(current: list[Node]) -> list[Node]:
        (more,) = going(current)
        return [reduce(g, "max", more, range(len(more.shape)))]

    def masked(current: list[Node]) -> list[Node]:
        (more,) = going(current)
        return [
            apply(g, "select", arrays.spread(g, more, old.shape, range(len(more.shape))), new, old)
            for new, old in zip(body(current), current, strict=True)
        ]

    return loop(g, masked, first, going=any_going)


def _turn(
    g: Graph, body: Body, current: list[Node], rows: list[Node], going: Body | None
) -> tuple[tuple[Node, ...], list[Node]]:
    if going is None:
        return (), body(current + rows)
    (more,) = going(current)
    test = g.statement("test", (g.node("any", (more,), ()) if more.varying else more,))
    results = body(current)
    if more.varying:
        results = [apply(g, "select", more, *pair) for pair in zip(results, current, strict=True)]
    return (test,), results


def _row(g: Graph, table: Node, counter: Node, reads: list[tuple[Node, Node]]) -> Node:
    if not table.size:
        return arrays.const(g, np.zeros(table.shape[1:]))
    if 0 not in arrays.axes_of(table):
        return row(g, table, 0, 0)
    row_node = g.given(table.shape[1:], table.varying or counter.varying, table)
    reads.append((row_node, table))
    if not counter.varying or table.shape[0] % g.lanes == 0:
        return row_node
    # Spare lanes repeat a real row, since rubbish could keep a loop going or make libm slow.
    return apply(
        g, "select", apply(g, "lt", counter, table.shape[0]), row_node, row(g, table, 0, 0)
    )


def branch(g: Graph, which: Node, bodies: list[Body], operands: list[Node]) -> list[Node]:
    """`lax.switch`."""
    if (known := arrays.literal(which)) is not None:
        return bodies[int(known)](operands)
    if which.varying:
        columns = zip(*(body(operands) for body in bodies), strict=True)
        return [select(g, which, list(column), truth=False) for column in columns]
    scopes, values = [], []
    for body in bodies:
        with g.nested(branch=True) as scope:
            values.append(body(operands))
        scopes.append(scope)
    detail = Branch(scopes, [])
    node, outputs = g.statement("branch", (which,), detail), []
    for column in map(list, zip(*values, strict=True)):
        if all(value is column[0] for value in column):
            outputs.append(column[0])
        else:
            varying = any(value.varying for value in column)
            outputs.append(g.given(column[0].shape, varying, node, *column))
            detail.results.append((outputs[-1], column))
    return outputs
