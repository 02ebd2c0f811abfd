"""Declares the names of a case, and reads its keys as expressions in those names.

Parameters, definitions, series and maps may refer to each other in any order, so they are declared
in the order of their dependence. Any fault is reported with its file, line and key.
"""

import graphlib
import math
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any

from sympy import Expr

from parsim import limits
from parsim.casefile import frame, schema
from parsim.casefile.map_keys import listed, read_map
from parsim.casefile.series_keys import read_series
from parsim.errors import InputError
from parsim.expressions import algebra, piecewise, syntax
from parsim.expressions import symbols as sym
from parsim.expressions.algebra import Value
from parsim.expressions.evaluate import evaluate
from parsim.expressions.scope import CELL_SIZE, Scope
from parsim.expressions.syntax import ExpressionError, Node
from parsim.inputs import dates, place
from parsim.inputs.dates import Calendar
from parsim.model.case import Map
from parsim.model.series import SeriesFile
from parsim.model.source import Key, Source

# The tables that declare names and may hold random draws.
_DECLARING = ("species", "maps", "parameters", "definitions")
# The keys of a map or a series that may be expressions.
_FILE_NUMBERS = ("period", "times", "nodata", "fill", "band", "select")
# A name that appears only in these tables has no effect on the model.
_NAMING_ONLY = ("parameters", "definitions", "kernels")
# A number below this is surely finite as a float, so it needs no parsing and no check.
_PLAIN_LIMIT = 1e300


def _changing(index: int, clock: piecewise.PiecewiseLinear, slot: int) -> Expr:
    """Returns a map that changes, as a blend of its present slice and its next by its clock."""
    value = sym.map_field(index)
    following = sym.next_map_field(index) if clock.slopes.any() else value
    return sym.Changing(value, following, piecewise.function(clock, slot)(sym.TIME))


def _is_formula(text: object) -> bool:
    try:
        syntax.parse(str(text))
    except ExpressionError:
        return False
    return True


class Namespace:
    """Reads keys as expressions.

    `parameters` holds the parameters' values, in the order of their symbols. `frozen` names
    those whose values went into a number of the case, such as an event's time. Any other parameter
    can be changed without reading the case again. A method that takes `raw` reads that value in
    place of the one under `key`, and uses the key for its messages.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._check_names()
        ndim = sum(source.get(("domain", axis)) is not None for axis in "xyz")
        if frame.like(source):
            ndim = 2 + (source.get(("domain", "z")) is not None)
        has_space = source.get(("domain",)) is not None
        self.scope = Scope(max(ndim, 1), self._names("kernels"), has_space)
        if frame.like(source) or source.get(frame.CRS) is not None:
            self.scope.project = self._project
        self.parameters: dict[str, float] = {}
        self.frozen: set[str] = set()
        self._cell_size = math.nan
        self.scope.cell_size = self._cell_size_symbol
        self._mentions: dict[Key, set[str]] = {}
        self.scope.declared |= {
            name: sym.species(i) for i, name in enumerate(self._names("species"))
        }
        self.calendar = self._calendar()
        self.series: list[SeriesFile] = []
        self.delayed_series: dict[Expr, SeriesFile] = {}
        self.delayed_maps: dict[Expr, Map] = {}
        self.scope.delay_table = self._delayed
        self.maps: dict[str, Map] = {}
        self._declare_in_dependency_order()
        self.maps = {name: self.maps[name] for name in self._names("maps")}

    @cached_property
    def frame(self) -> "frame.Frame":
        return frame.read_frame(
            self._source, self.maps.get(frame.like(self._source)), self.scope.ndim
        )

    @property
    def all_series(self) -> tuple[SeriesFile, ...]:
        """The declared series, and the delayed ones that the expressions read so far need."""
        return (*self.series, *self.delayed_series.values())

    @property
    def all_maps(self) -> tuple[Map, ...]:
        """The declared maps, and the delayed ones that the expressions read so far need."""
        return (*self.maps.values(), *self.delayed_maps.values())

    def _cell_size_symbol(self) -> Expr:
        """Makes `cell_size` a parameter when it is first used, so that no grid compiles anew."""
        self.parameters.setdefault(CELL_SIZE, self._cell_size)
        return sym.parameter(list(self.parameters).index(CELL_SIZE))

    def set_cell_size(self, size: float) -> None:
        """Gives `cell_size` its value, once the domain is known. A declared name hides it."""
        self._cell_size = size
        if CELL_SIZE in self.parameters and CELL_SIZE not in self.scope.declared:
            self.parameters[CELL_SIZE] = size

    def _project(self, *angles: Expr) -> tuple[float, float]:
        """Converts a longitude and a latitude to the domain's coordinates."""
        (longitude, latitude), own = map(self._evaluated, angles), self.frame.place
        if not own or not own.crs:
            raise ExpressionError("the domain's map has no coordinate system. Give it a `crs`.")
        if not abs(latitude) <= 90:
            raise ExpressionError("the latitude is past a pole. Give the longitude first.")
        return place.transformer(place.DEGREES, own.model_crs)(longitude, latitude)

    def _date(self, key: Key, raw: Any) -> datetime | None:
        try:
            return dates.as_date(raw)
        except ValueError:
            raise self._source.error(key, f"there is no date {raw}. Correct it.") from None

    def _calendar(self) -> Calendar | None:
        origin, unit = (("time", key) for key in ("origin", "unit"))
        if self._source.get(origin) is None and self._source.get(unit) is None:
            return None
        if not (start := self._date(origin, self._source.get(origin))):
            raise self._source.error(origin, "give the date at t = 0, as in origin = 2020-01-01.")
        if self._source.get(unit) is None:
            raise self._source.error(unit, 'an origin needs it. Set it to "days" or "years".')
        return Calendar(start, schema.choice(self._source, unit, ("days", "years")))

    def _names(self, table: str) -> list[str]:
        return list(self._source.get((table,), {}))

    def _check_names(self) -> None:
        seen: dict[str, str] = {}
        for table in (*_DECLARING, "series", "kernels"):
            most = limits.SPECIES if table == "species" else limits.NAMES
            if len(self._names(table)) > most:
                raise self._source.error((table,), f"more than the limit of {most}. Use fewer.")
            for name in self._names(table):
                if not syntax.is_name(name):
                    raise self._source.error(
                        (table, name),
                        "this cannot be a name. Use letters, digits and _, starting with a "
                        "letter, and not the words and, or, not.",
                    )
                if name in seen:
                    raise self._source.error(
                        (table, name), f"'{name}' is also declared in [{seen[name]}]. Rename one."
                    )
                seen[name] = table

    def _declare_in_dependency_order(self) -> None:
        """Gives each parameter, definition, series and map its value in the scope."""
        keys: dict[str, Key] = {
            name: (table, name) for table in _DECLARING[2:] for name in self._names(table)
        }
        keys |= {name: (table, name) for table in ("series", "maps") for name in self._names(table)}
        trees = {name: self._tree(key, self._file_expressions(key)) for name, key in keys.items()}
        needs = {name: set(tree.names()) & set(keys) for name, tree in trees.items()}
        for name, key in keys.items():
            if key[0] == "definitions" and "lonlat_point" in str(self._source.get(key)):
                needs[name] |= {frame.like(self._source)} - {""}
        # A parameter given in terms of others stays an expression, so that it follows them.
        for name in self._names("parameters"):
            if not needs[name]:
                self.parameters[name] = math.nan
                self.scope.declared[name] = sym.parameter(len(self.parameters) - 1)
        for name in self.in_order(needs, keys):
            if name in self.parameters:
                self.parameters[name] = self.constant(keys[name])
                continue
            if keys[name][0] == "series":
                self.series.append(read_series(self._source, self, name))
                function = piecewise.function(self.series[-1].table, len(self.series) - 1)
                self.scope.declared[name] = function(sym.TIME)
                continue
            if keys[name][0] == "maps":
                self._declare_map(name)
                continue
            if keys[name][0] == "parameters":
                # This only checks the value, so it freezes no parameter.
                frozen = set(self.frozen)
                self.constant(keys[name])
                self.frozen = frozen
            self.scope.declared[name] = self.value(keys[name])

    def _shift(self, delay: Expr) -> float:
        if not 0 <= (shift := self._evaluated(delay)) < math.inf:
            raise ExpressionError(f"the delay is {shift:g}. Make it 0 or more.")
        return shift

    def _next_slot(self) -> int:
        """Numbers a delayed table, after the declared series and the maps' clocks."""
        declared = len(self._names("series")) + len(self._names("maps"))
        return declared + len(self.delayed_series) + len(self.delayed_maps)

    def _delayed(self, term: Expr, delay: Expr) -> Expr:
        """Returns a series or a changing map at t - delay, as a further one with shifted times."""
        if isinstance(term, sym.Changing):
            return self._delayed_map(term, self._shift(delay))
        series = self.delayed_series.get(term) or self.series[term.slot]
        delayed = series.delayed(self._shift(delay))
        for known, each in self.delayed_series.items():
            if each == delayed:
                return known
        new = piecewise.function(delayed.table, self._next_slot())(sym.TIME)
        self.delayed_series[new] = delayed
        return new

    def _delayed_map(self, term: Expr, shift: float) -> Expr:
        declared = self._names("maps")
        spec = self.delayed_maps.get(term) or self.maps[declared[term.args[0].index]]
        assert spec.clock
        clock = replace(spec.clock, knots=spec.clock.knots + shift)
        for known, each in self.delayed_maps.items():
            if (each.name, each.delay) == (spec.name, spec.delay + shift):
                return known
        new = _changing(len(declared) + len(self.delayed_maps), clock, self._next_slot())
        self.delayed_maps[new] = replace(spec, clock=clock, delay=spec.delay + shift)
        return new

    def _declare_map(self, name: str) -> None:
        self.maps[name] = spec = read_map(self._source, self, name)
        index = self._names("maps").index(name)
        slot = len(self._names("series")) + index
        value = _changing(index, spec.clock, slot) if spec.clock else sym.map_field(index)
        self.scope.declared[name] = value

    def _file_expressions(self, key: Key) -> Any:
        """For a map or a series, lists the expressions among its keys, which may
        name parameters.
        """
        if key[0] not in ("series", "maps"):
            return None
        given = {name: self._source.get((*key, name)) for name in _FILE_NUMBERS}
        if key[0] == "series":
            # A table's mark of no data may be any text, such as "---" or the series' own name.
            marks = listed(self._source, (*key, "nodata"))
            given["nodata"] = [each for each in marks if each != key[1] and _is_formula(each)]
        found = list(given.values())
        found += [item for each in found if isinstance(each, list) for item in each]
        found += [item for each in found if isinstance(each, dict) for item in each.values()]
        return [each for each in found if isinstance(each, str) and not self._date(key, each)]

    def in_order(self, needs: dict[str, set[str]], keys: dict[str, Any]) -> list[str]:
        """Sorts names so that each comes after those that it `needs`, and refuses a circle."""
        try:
            graph = {name: sorted(names) for name, names in needs.items()}
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as cycle:
            loop = cycle.args[1][::-1]
            raise self._source.error(
                keys[loop[0]], f"circular definition: {' -> '.join(loop)}. Break the loop."
            ) from None

    def _text(self, key: Key, raw: Any) -> str:
        if isinstance(raw, list):
            return f"[{', '.join(self._text(key, item) for item in raw)}]"
        if isinstance(raw, bool) or not isinstance(raw, int | float | str):
            problem = "this key is missing." if raw is None else f"{raw!r} cannot be read here."
            raise self._source.error(key, f"{problem} Give a number, or an expression in quotes.")
        if isinstance(raw, float) and not math.isfinite(raw):
            raise self._source.error(key, f"{raw} is not a finite number. Give one that is.")
        return str(raw)

    @contextmanager
    def _reporting(self, key: Key, text: str) -> Iterator[None]:
        try:
            yield
        except ExpressionError as error:
            raise self._source.error(key, pointed(error, text)) from None

    def _tree(self, key: Key, raw: Any = None) -> Node:
        raw = self._source.get(key) if raw is None else raw
        text = self._text(key, raw)
        if isinstance(raw, int | float):
            return Node("number", 0, text)
        with self._reporting(key, text):
            tree = syntax.parse(text)
        self._mentions.setdefault(key, set()).update(tree.names())
        return tree

    def effective(self, also: Iterable[str] = ()) -> set[str]:
        """Returns the names that the keys read so far use, directly or through other names.

        The names in `also` count as used.
        """
        declared = {k[1]: used for k, used in self._mentions.items() if k[0] in _NAMING_ONLY}
        waiting = [
            n for k, used in self._mentions.items() if k[0] not in _NAMING_ONLY for n in used
        ]
        waiting += also
        found = set()
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += declared.get(name, [])
        return found

    def _place(self, key: Key) -> int:
        """Numbers a key by position, so that renaming a species leaves its draws as they were."""
        if len(key) > 1 and key[0] in _DECLARING:
            key = (key[0], str(self._names(key[0]).index(key[1])), *key[2:])
        return zlib.crc32(".".join(key).encode())

    def value(self, key: Key, raw: Any = None, scope: Scope | None = None) -> Value:
        """Reads an expression, which may be a scalar or a vector."""
        raw = self._source.get(key) if raw is None else raw
        with self._reporting(key, self._text(key, raw)):
            return (scope or self.scope).meaning(self._tree(key, raw), self._place(key))

    def scalar(self, key: Key, raw: Any = None) -> Expr:
        value = self.value(key, raw)
        if isinstance(value, tuple) and len(value) == 1:
            return value[0]
        with self._reporting(key, ""):
            return algebra.scalar(value)

    def within_limits(self, key: Key, expression: Expr) -> Expr:
        with self._reporting(key, ""):
            self.scope.check_size(expression)
        return expression

    def constant(self, key: Key, raw: Any = None) -> float:
        """Reads a finite number, which may be an expression in the parameters."""
        raw = self._source.get(key) if raw is None else raw
        if type(raw) in (int, float) and abs(raw) < _PLAIN_LIMIT:
            return float(raw)
        expression = self.scalar(key, raw)
        if not sym.is_constant(expression):
            raise self._source.error(
                key,
                "this must be constant. Use numbers and parameters only; what varies belongs "
                "under [definitions].",
            )
        result = self._evaluated(expression)
        if not math.isfinite(result):
            raise self._source.error(key, f"this comes to {result}. Give a finite number.")
        return result

    def date_or_constant(self, key: Key) -> datetime | float:
        return self._date(key, self._source.get(key)) or self.constant(key)

    def _evaluated(self, constant: Expr) -> float:
        is_early = math.isnan(self._cell_size) and CELL_SIZE not in self.scope.declared
        if is_early and CELL_SIZE in self.parameters and constant.has(self._cell_size_symbol()):
            raise self._source.error(
                ("parameters",),
                "cell_size follows from [domain], so no parameter or key of the domain can use it. "
                "Put the formula under [definitions].",
            )
        names = list(self.parameters)
        self.frozen.update(names[k] for k in sym.indices([constant], sym.Parameter))
        known = {sym.parameter(k): value for k, value in enumerate(self.parameters.values())}
        return float(evaluate(constant, known))

    def whole(self, key: Key, raw: Any, least: int) -> int:
        value = raw if type(raw) is int else self.constant(key, raw)
        if not least <= value < 2**63 or abs(value - round(value)) > 1e-9:
            raise self._source.error(key, f"this is {value}. Give a whole number from {least} up.")
        return round(value)

    def positive(self, key: Key, raw: Any = None) -> float:
        result = self.constant(key, raw)
        if result <= 0:
            raise self._source.error(key, f"this is {result:g}. Give a positive number.")
        return result

    def time(self, key: Key, raw: Any = None) -> float:
        """Reads a time, which may be a constant or a date."""
        if not (when := self._date(key, self._source.get(key) if raw is None else raw)):
            return self.constant(key, raw)
        if not self.calendar:
            raise self._source.error(key, dates.NEEDS_ORIGIN)
        return self.calendar.time(when)

    def times(self, key: Key) -> tuple[float, ...]:
        """Reads one time or a list of them, and sorts them."""
        listed = self._source.get(key, [])
        found = {
            self.time(key, each) for each in (listed if isinstance(listed, list) else [listed])
        }
        if min(found, default=0) < 0:
            raise self._source.error(key, "runs start at t = 0. Remove the negative times.")
        return tuple(sorted(found))

    def weighting(self, name: str) -> Expr:
        """Reads an entry of [kernels], as an expression in r = distance/radius."""
        key = ("kernels", name)
        scope = Scope(self.scope.ndim)
        scope.declared = {**self.scope.declared, "r": sym.DISTANCE}
        shape = self.value(key, scope=scope)
        self.scope.used |= scope.used
        if isinstance(shape, tuple) or not sym.is_constant(
            shape.xreplace({sym.DISTANCE: sym.parameter(0)})
        ):
            raise self._source.error(
                key, "a kernel may depend only on parameters and r, the distance over the radius."
            )
        return shape

    def formula(self, text: str) -> Expr:
        """Reads an expression that was typed outside the case file, such as a quantity to plot."""
        try:
            return sym.without_old(algebra.scalar(self.scope.meaning(syntax.parse(text))))
        except ExpressionError as error:
            raise InputError(f"{self._source.name}: {pointed(error, text)}") from None


def pointed(error: ExpressionError, text: str) -> str:
    """Returns the error's message, above an excerpt of the text with a caret at the fault."""
    if error.column is None or not text:
        return str(error)
    start = max(0, error.column - 50)
    excerpt = "".join(c if c.isprintable() else " " for c in text[start : start + 90])
    return f"{error}\n    {excerpt}\n    {' ' * (error.column - start)}^"
