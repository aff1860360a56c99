"""Formulas as XPPAUT means them: with sums, shifts, tables, network sums, noise and its own functions."""

import functools
import math
import re
from collections.abc import Mapping

import numpy as np

from basinscope.models.compiler import TIME, Compiler, Formula
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.expression import NAME, SUM_INDEX, Term
from basinscope.models.formats.xppaut.declarations import Declarations
from basinscope.models.formats.xppaut.lines import foreign
from basinscope.models.formats.xppaut.networks import CellNetwork, links
from basinscope.models.formats.xppaut.tables import Table, interpolated
from basinscope.models.operations import MAX_BESSEL_ORDER
from basinscope.models.program import MAX_CALL_DEPTH, Step, Value, needed

_ARGUMENTS = {"lgamma": 1, "ran": 1, "poisson": 1, "normal": 2, "mod": 2, "shift": 2}
_ARGUMENTS |= dict.fromkeys(("besselj", "bessely", "besseli"), 2)
_FOREIGN_CALLS = {"del_shft": "A shifted delay (del_shft)", "set": "Setting a variable inside a formula"}


def odd_names(file: Declarations) -> tuple[str, ...]:
    return tuple(name for name in file.draft.declared if not re.fullmatch(NAME, name))


class XppautCompiler(Compiler):
    def __init__(self, file: Declarations) -> None:
        draft = file.draft
        self.params, self.place = draft.params, draft.place
        self.tables = {name.casefold(): table for name, table in file.tables.items()}
        self.networks = {name.casefold(): network for name, network in file.networks.items()}
        self.rows = [
            [name.casefold() for name in row] for row in ([TIME, *draft.equations, *file.quantities], file.constants)
        ]
        self.quantities = {name.casefold(): f for name, f in draft.definitions.items() if not f.arguments}
        self.noises = {name.casefold(): place for name, place in file.noises.items()}
        self.held: dict[str, str] = {}  # parameters that shaped the equations, and how
        self.index: Value | None = None  # of the sum that is being written out
        self.pending: list[str] = []
        self.cells: dict[tuple[str, int], Value] = {}
        self.columns: dict[str, Value] = {}  # of each table: its values, or its formula of t
        self.entries: dict[tuple[str, float], Value] = {}
        self.draws = 0
        super().__init__(
            list(draft.equations),
            list(draft.params),
            draft.definitions,
            xppaut=True,
            infinite=file.infinite,
            odd_names=odd_names(file),
            defaults=draft.params,
        )

    def value(self, formula: Formula, local: Mapping[str, Value], depth: int = 0) -> Value:
        outer, self.place = self.place, formula.place
        try:
            return super().value(formula, local, depth)
        finally:
            self.place = outer

    def lookup(self, name: str, local: Mapping[str, Value]) -> Value:
        if name == SUM_INDEX:
            if self.index is None and not self.is_trial:
                raise InputError("i' has a value only inside sum(a,b)of(...).")
            return self.step("time") if self.index is None else self.index
        if name not in local and name in self.noises:
            return self.step("noise", self.noises[name], f"wiener {name}")
        if name not in local and name not in self.values and name in self.quantities:  # reached by shift or a table
            self.values[name] = self.once(name, self.quantities[name])
        return super().lookup(name, local)

    def once(self, name: str, formula: Formula) -> Value:
        """The value of a formula that is needed before its turn."""
        if name in self.pending or len(self.pending) > MAX_CALL_DEPTH:
            raise InputError(
                f"{name!r} is defined in terms of itself, or of more than {MAX_CALL_DEPTH} quantities that come after "
                "it, through a shift, table or special. Break the circle."
            )
        self.pending.append(name)
        outer, self.index = self.index, None
        value = self.value(formula, {})
        self.index = outer
        self.pending.pop()
        return value

    def whole(self, value: Value, role: str) -> int:
        """A number that shapes the equations, cut to a whole one. Parameters that it rests on cannot change."""
        if isinstance(value, int):
            inputs = [self.steps[i] for i in needed(self.steps, [value])]
            if any(kind in ("time", "state", "noise") for kind, _ in inputs):
                raise InputError(f"{role.capitalize()} cannot depend on t, on a state or on noise. Make it a constant.")
            reason = f"it sets {role} on line {self.place.line}. Change it in the file."
            self.held |= {args[0]: reason for kind, args in inputs if kind == "parameter"}
            value = self.view(value).at(self.params)
        if not math.isfinite(value):
            raise InputError(f"{role.capitalize()} comes to {value}. Give a finite number.")
        return int(value)

    def term(self, term: Term, args: list[Value], local: Mapping[str, Value], depth: int) -> Value:
        name = self.key(term.text)
        is_shift = (term.kind, name) == ("call", "shift") and name not in self.functions
        if self.is_trial and (term.kind == "sum" or is_shift):
            return self.step("time")
        if term.kind == "sum":
            return self.summed(term, args, local, depth)
        if is_shift:
            if not term.body or len(args) != 2 or self.key(term.body[0].text) in local:
                raise InputError("Write shift(name, offset), with the name of a state, quantity or parameter.")
            return self.shifted(self.key(term.body[0].text), self.whole(args[1], "the offset of a shift"))
        return super().term(term, args, local, depth)

    def summed(self, term: Term, ends: list[Value], local: Mapping[str, Value], depth: int) -> Value:
        low, high = (self.whole(end, "the range of a sum") for end in ends)
        self.count(max(high - low + 1, 0) * len(term.body), depth)
        outer = self.index
        total: Value = 0.0
        for index in range(low, high + 1):
            self.index = float(index)
            total = self.apply("+", [total, self.evaluate(term.body, local, depth + 1)])
        self.index = outer
        return total

    def shifted(self, root: str, offset: int) -> Value:
        """The value declared `offset` places after `root`. Beyond the last there is 0."""
        for row in self.rows:
            if root in row:
                position = row.index(root) + offset
                return self.lookup(row[position], {}) if 0 <= position < len(row) else 0.0
        raise InputError(unknown_name("state, quantity or parameter", root[:80], self.rows[0] + self.rows[1]))

    def call(self, name: str, args: list[Value], local: Mapping[str, Value], depth: int) -> Value:
        is_own = name in self.tables or name in self.networks
        if name in _FOREIGN_CALLS and name not in self.functions and not is_own:
            raise foreign(_FOREIGN_CALLS[name], self.place)
        if name in self.functions or not (is_own or name in _ARGUMENTS):
            return super().call(name, args, local, depth)
        if len(args) != (wanted := 1 if is_own else _ARGUMENTS[name]):
            raise InputError(f"{name!r} takes {wanted} argument{'s' * (wanted > 1)}, but is given {len(args)}.")
        args = list(map(self.number, args))
        if name == "mod":  # the two agree for a positive divisor
            return self.apply("mod" if isinstance(args[1], float) and args[1] > 0 else "xppaut_mod", args)
        if self.is_trial:
            return self.step("time")
        if name in self.tables:
            return interpolated(self, self.tables[name], functools.partial(self.entry, name), args[0])
        if name in self.networks:
            return self.network(name, args[0], depth)
        if name.startswith("bessel"):
            if abs(order := self.whole(args[0], "the order of a Bessel function")) > MAX_BESSEL_ORDER:
                raise InputError(f"The order of a Bessel function passes the limit of {MAX_BESSEL_ORDER}.")
            return self.apply(name, [float(order), args[1]])
        if name == "lgamma":
            return self.apply(name, args)
        self.draws += 1
        draw = self.step("noise", self.place, name, self.draws)
        return self.fill("b + c*a" if name == "normal" else "b*a", draw, *args)

    def table(self, name: str) -> Table:
        if name not in self.tables:
            raise InputError(unknown_name("table", name[:80], self.tables))
        return self.tables[name]

    def entry(self, name: str, index: Value) -> Value:
        """A table's value at one of its points. A formula is worked out there, so that it follows the parameters."""
        table = self.table(name)
        if isinstance(index, float) and not 0 <= index < table.points:
            raise InputError(f"The table {name!r} has {table.points} values, too few for its use here. Lengthen it.")
        if name not in self.columns:
            self.columns[name] = (
                self.number(self.once(name, table.formula))
                if table.formula
                else self.step("table", np.array(table.values).tobytes())
            )
        if not table.formula:
            return (
                table.values[int(index)]
                if isinstance(index, float)
                else self.apply("entry", [self.columns[name], index])
            )
        if isinstance(index, int):
            return self.formula_at(table, self.columns[name], index)
        if (name, index) not in self.entries:
            self.entries[name, index] = self.formula_at(table, self.columns[name], index)
        return self.entries[name, index]

    def formula_at(self, table: Table, formula: Value, index: Value) -> Value:
        before, point = len(self.steps), self.fill("a*b + c", table.spacing, index, table.low)

        def at_point(step: Step) -> Value | None:
            if step[0] == "state":
                raise table.place.error("A table's formula may use t and parameters, but no state.")
            return point if step[0] == "time" else None

        value = self.replaced(formula, at_point)
        self.count(len(self.steps) - before, 0)
        return value

    def network(self, name: str, index: Value, depth: int) -> Value:
        network = self.networks[name]
        if network.kind == "interp":
            return self.between_cells(network, index)
        cell = self.whole(index, "the index of a special")
        if (name, cell) not in self.cells:
            with network.place.blamed():
                work_out = self.extreme if network.kind == "findext" else self.weighted_sum
                self.cells[name, cell] = work_out(network, cell, depth)
        return self.cells[name, cell]

    def weighted_sum(self, network: CellNetwork, cell: int, depth: int) -> Value:
        def partner(entry: int) -> int:
            self.count(1, depth)
            return self.whole(self.entry(network.partners, float(entry)), "the partner of a cell")

        total: Value = 0.0
        for entry, offset in links(network, cell, partner) if 0 <= cell < network.cells else ():
            self.count(1, depth + 1)
            weight = self.entry(network.weights, float(entry))
            if isinstance(weight, int) or weight:
                value = self.shifted(network.root, offset)
                if network.function:
                    value = self.call(network.function, [value, self.shifted(network.own, cell)], {}, depth + 1)
                total = self.fill("a + b*c", total, weight, value)
        return total

    def extreme(self, network: CellNetwork, item: int, depth: int) -> Value:
        """Items 0 and 1 are the largest value and its place, 2 and 3 the smallest and its place."""
        self.count(network.cells, depth)
        best, place = self.shifted(network.root, 0), 0.0
        is_sought = network.which != (-1 if item < 2 else 1)
        for k in range(0, network.cells, network.reach) if is_sought else ():
            value = self.shifted(network.root, k)
            place = self.fill("if(a > b, c, d)" if item < 2 else "if(a < b, c, d)", value, best, float(k), place)
            best = self.apply("max" if item < 2 else "min", [best, value])
        return (place if item % 2 else best) if 0 <= item < 4 else 0.0

    def between_cells(self, network: CellNetwork, x: Value) -> Value:
        """Values of the row, joined by straight lines; 0 outside it."""
        self.count(network.cells, 0)
        value: Value = 0.0
        for k in reversed(range(network.cells)):
            left, right = self.shifted(network.root, k), self.shifted(network.root, k + 1)
            value = self.fill("if(a < b + 1, c + (a - b)*(d - c), e)", x, float(k), left, right, value)
        return self.fill("if(a > -1, b, 0)", x, value)
