"""The body of a graph's one function: its scalar work, its control flow, and calls to its kernels."""

import contextlib
from collections.abc import Iterator

from foresee_agent.backends.c import forms
from foresee_agent.backends.c.arithmetic import OPERATIONS
from foresee_agent.backends.c.graph import Branch, Carry, Loop, Node, Scope
from foresee_agent.backends.c.memory import Place
from foresee_agent.backends.c.storage import Storage
from foresee_agent.backends.c.terms import Term


class Writer:
    def __init__(self, storage: Storage, live: set[Node], fused: set[Node]) -> None:
        self._s, self._live, self._fused = storage, live, fused

    def scope(self, scope: Scope) -> None:
        for node in scope.nodes:
            if node in self._live and node not in self._fused:
                self._node(node)

    def _node(self, node: Node) -> None:
        s, op = self._s, node.op
        if op in ("const", "given") or (op == "view" and node.shape):
            return
        if op == "loop":
            self._loop(node.detail)
        elif op == "branch":
            self._branch(s.scalar(node.args[0]), node.detail)
        elif op == "test":
            s.write(f"if (!{s.scalar(node.args[0]).test()}) break;")
        elif op == "any":
            s.define(node, Term(f"v_total_max({s.scalar(node.args[0]).real()})"))
        elif op in OPERATIONS and not node.shape:
            s.define(node, s.dialect.operation(op, [s.scalar(arg) for arg in node.args]))
        elif op == "view":
            s.settle(node, self._place(node))
        elif op == "window":
            s.settle(node, self._window(node))
        elif op == "reshape":
            s.settle(node, self._reshape(node))
        else:
            s.settle(node, s.store(node))

    def _place(self, node: Node) -> Place:
        return self._s.stored(node) or self._s.store(node)

    def _window(self, node: Node) -> Place:
        s, (x, *starts) = self._s, node.args
        place, name = self._place(x), s.name("j")
        moves = [
            f"{stride} * WITHIN({s.scalar(start).real()}, {whole - part})"
            for start, stride, whole, part in zip(
                starts, place.strides, x.shape, node.shape, strict=True
            )
            if whole > part
        ]
        s.write(f"whole {name} = {' + '.join(moves)};")
        return place._replace(shift=f"{place.shift}+{name}")

    def _reshape(self, node: Node) -> Place:
        s, (x,) = self._s, node.args
        place, strides = s.stored(x), s.memory.layout(x.shape, x.varying, None)[0]
        index = forms.identity(x.shape)
        if place is None or place.address(index) != place._replace(strides=strides).address(index):
            place = s.memory.allocate(x.shape, x.varying, None)
            s.fill(place, x)
        return place._replace(strides=s.memory.layout(node.shape, place.varying, None)[0])

    @contextlib.contextmanager
    def _block(self, head: str) -> Iterator[None]:
        self._s.write(f"{head} {{")
        self._s.indent += 1
        yield
        self._s.indent -= 1
        self._s.write("}")

    def _branch(self, which: Term, branch: Branch) -> None:
        s, places = self._s, {}
        results = [pair for pair in branch.results if pair[0] in self._live]
        # The last is the one that `lax.cond` runs on truth, and so the one to choose the layouts.
        for k, scope in reversed(list(enumerate(branch.scopes))):
            test = f"if ({which.real()} >= {k})" if k else ""
            with self._block(f"{'else ' * (k < len(branch.scopes) - 1)}{test}".strip()):
                self.scope(scope)
                for result, values in results:
                    if result not in places:
                        places[result] = s.allocate(values[k], result.varying)
                    s.fill(places[result], values[k])
        for result, place in places.items():
            s.settle(result, place)

    def _loop(self, loop: Loop) -> None:
        s, live, lanes = self._s, self._live, self._s.dialect.lanes
        carries = {c: self._carried(c) for c in loop.carries if c.needed(live)}
        tables = {row: self._table(table, loop.wide) for row, table in loop.reads if row in live}
        i, start, written = s.name("i"), s.memory.now, {}
        with s.memory.loop(), self._block(_head(loop, i, lanes)):
            if loop.counter in live:
                s.define(loop.counter, Term(f"V_LANES + (real){i}", True))
            for carry, place in carries.items():
                if carry.current in live:
                    s.settle(carry.current, place)
            for row, place in tables.items():
                s.settle(row, _row(place, i, loop.wide))
            self.scope(loop.scope)
            for value, table in loop.writes:
                if table in live:
                    place = written[table] = (
                        s.memory.allocate(table.shape, False, 0)
                        if loop.wide
                        else s.allocate(value, table.varying, loop.length)
                    )
                    place.buffer.first = start
                    s.fill(_row(place, i, loop.wide), value)
            self._advance({c: p for c, p in carries.items() if c.following is not c.current})
        for carry, place in carries.items():
            if carry.last in live and carry.last is not carry.first:
                s.settle(carry.last, place)
        s.places.update(written)

    def _carried(self, carry: Carry) -> Place:
        shape, lanes = carry.current.shape, self._s.dialect.lanes
        axes = sorted(
            forms.variables(forms.identity(shape)), key=lambda a: (shape[a] > lanes / 2, a)
        )
        place = self._s.memory.allocate(shape, carry.current.varying, axes[-1] if axes else None)
        self._s.fill(place, carry.first)
        return place

    def _table(self, table: Node, wide: bool) -> Place:
        """Rows that share the lanes must lie side by side."""
        s = self._s
        place = s.stored(table)
        if place is None or (wide and place.strides[0] != 1):
            place = s.memory.allocate(table.shape, table.varying, 0)
            s.fill(place, table)
        return place

    def _advance(self, carries: dict[Carry, Place]) -> None:
        """Overwrite each carry. One that reads what would be overwritten before then goes by a copy."""
        s, changing, copies = self._s, {place.buffer for place in carries.values()}, {}
        for carry, place in carries.items():
            in_place = place.buffer, "", place.address(forms.identity(carry.current.shape))
            reads = [r for r in s.reads(carry.following) if r.place.buffer in changing]
            if any((r.place.buffer, r.place.shift, r.address) != in_place for r in reads):
                copies[carry] = s.store(carry.following)
        for carry, place in carries.items():
            if carry in copies:
                s.places[carry.current] = copies[carry]
            s.fill(place, carry.current if carry in copies else carry.following)
            s.places[carry.current] = place


def _head(loop: Loop, i: str, lanes: int) -> str:
    if loop.length is None:
        return "for (;;)"
    if loop.reverse and not loop.wide:
        return f"for (whole {i} = {loop.length - 1}; {i} >= 0; {i}--)"
    return f"for (whole {i} = 0; {i} < {loop.length}; {i} += {lanes if loop.wide else 1})"


def _row(table: Place, i: str, wide: bool) -> Place:
    shift = f"{table.shift}{table.strides[0]:+}*{i}"
    return table._replace(strides=table.strides[1:], shift=shift, varying=table.varying or wide)
