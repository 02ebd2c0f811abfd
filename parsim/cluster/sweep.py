"""This module runs a case over a grid of values, and writes one table of how the runs ended."""

import csv
import io
import itertools
import math
import multiprocessing
import re
import time
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from parsim import limits
from parsim.casefile.build import load
from parsim.casefile.resolved import first_difference, identity
from parsim.errors import InputError, ParsimError, suggestion
from parsim.inputs.tables.cells import TableError
from parsim.inputs.tables.layout import Table, read_table
from parsim.inputs.tables.lines import read_lines
from parsim.model.case import Case
from parsim.model.source import Source
from parsim.parallel.collective import on_root
from parsim.schedule import reached
from parsim.schemes.automatic import AUTO
from parsim.simulation import runs, stopping
from parsim.simulation.launching import ranks
from parsim.storage import checkpoints, files, totals
from parsim.storage.folder import RunFolder

Axis = tuple[str, list[str]]  # An axis of a sweep is a dotted key and its values as typed.
_LONGEST_NAME = 100  # A member's folder name is cut to this, well within any file system's limit.


def _accuracy_and_output(case: Case) -> dict[str, object]:
    time, method, output = case.time, case.method, case.output
    return {
        "time.dt": time.dt,
        "time.tolerance": time.tolerance,
        "method.tolerance": method.tolerance,
        "method.petsc_options": method.petsc_options,
        "output.every": output.every,
        "output.times": output.times,
        "output.totals_every": output.totals_every,
    }


@dataclass(frozen=True)
class Member:
    """One run of a sweep: the base case, and the values that it varies, as typed.

    `draw` is the member's row in a file of draws, and `drawn` lists the keys that the row sets.
    """

    base: Source
    values: dict[str, str]
    root: Path
    draw: int | None = None
    drawn: tuple[str, ...] = ()

    @cached_property
    def case(self) -> Case:
        case = load(self.base, [f"{key}={value}" for key, value in self.values.items()])
        # A member that has begun keeps its scheme, if the case leaves the choice to parsim.
        if case.time.scheme == AUTO and self.folder.holds_run():
            return load(case, {"time.scheme": self.folder.load_case().time.scheme})
        return case

    @property
    def folder(self) -> RunFolder:
        """The member's folder. It is named by the values, so that a wider sweep finds it again."""
        named = {} if self.draw is None else {"draw": f"{self.draw:06d}"}
        named |= {key: value for key, value in self.values.items() if key not in self.drawn}
        name = ",".join(f"{key.removeprefix('parameters.')}={v}" for key, v in named.items())
        plain = re.sub(r"[^\w.,=+-]", "_", name)[:_LONGEST_NAME]
        return RunFolder(
            self.root / (plain if plain == name else f"{plain}-{zlib.crc32(name.encode()):08x}")
        )

    def check(self) -> None:
        """Refuses a case that is invalid, or that differs from the one already in its folder."""
        case = self.case
        if not self.folder.holds_run():
            return
        saved = self.folder.load_case()
        # A resumed run may change these, but a member's results would no longer be what was asked.
        before, after = (identity(each) | _accuracy_and_output(each) for each in (saved, case))
        key = first_difference(before, after)
        if key := key or ("time.end" if self._has_passed(case.time.end) else None):
            raise InputError(
                f"{self.folder.path}: this member was run with another {key}. Choose a new "
                "folder for the sweep."
            )

    def _has_passed(self, end: float) -> bool:
        rows = totals.read(self.folder.totals, self.case)
        return len(rows) > 0 and not reached(end, rows[-1, 0])

    def is_finished(self) -> bool:
        return checkpoints.is_finished(self.folder, self.case)


def _full_key(base: Case, key: str) -> str:
    return key if base.source.get(("parameters", key)) is None else f"parameters.{key}"


def _table_of_draws(path: Path, base: Case) -> Table:
    """Reads a table that may have a single column, which `read_table` would not take for one."""
    rows = [(line, [text.strip(' "')]) for line, text in read_lines(path, "") if text.strip()]
    if len(rows) > 1 and re.fullmatch(r"[\w.]+", rows[0][1][0]):
        return Table(rows[0][1], rows[1:])
    return read_table(path, {name.lower() for name in base.source.get(("parameters",), {})})


def read_draws(base: Case, path: Path) -> list[dict[str, str]]:
    """Reads a table with a column for each key and a row for each member, such as draws.csv."""
    try:
        table = _table_of_draws(path, base)
        for name in table.names:
            if "." not in (key := _full_key(base, name)) and key != "seed":
                hint = suggestion(name, base.parameters) or "Remove it, or name a parameter."
                raise TableError(f"its column '{name}' is no parameter of the case. {hint}")
        columns = np.array([table.numbers(k) for k in range(len(table.names))])
        if (has_gap := ~np.isfinite(columns).all(axis=0)).any():
            line = table.rows[has_gap.argmax()][0]
            raise TableError(f"line {line} has a gap. Fill it in, or delete the row.")
    except TableError as error:
        raise InputError(f"--draws {path}: {error}") from None
    except OSError as error:
        raise InputError(f"--draws {path}: {error.strerror}. Check the path.") from None
    keys = [_full_key(base, name) for name in table.names]
    return [dict(zip(keys, map(repr, row), strict=True)) for row in columns.T.tolist()]


def members(
    base: Case, axes: Sequence[Axis], root: Path, draws: Sequence[dict[str, str]] = ()
) -> list[Member]:
    """Returns a member for each combination of the axes' values, and for each draw with it."""
    keys, drawn = [_full_key(base, key) for key, _ in axes], tuple(draws[0]) if draws else ()
    if len({*keys, *drawn}) < len(keys) + len(drawn):
        raise InputError("--vary: a key is given twice. List all its values in one flag.")
    if math.prod(len(values) for _, values in axes) * (len(draws) or 1) > limits.SWEEP_MEMBERS:
        raise InputError(f"--vary: that is over {limits.SWEEP_MEMBERS} members. Give fewer values.")
    combinations = itertools.product(*(dict.fromkeys(values) for _, values in axes))
    varied = [dict(zip(keys, values, strict=True)) for values in combinations]
    if not draws:
        return [Member(base.source, values, root) for values in varied]
    return [
        Member(base.source, draw | values, root, number, drawn)
        for number, draw in enumerate(draws)
        for values in varied
    ]


def run_member(member: Member, walltime: str | None) -> tuple[str, str]:
    """Runs or resumes a member on all ranks. Returns its status, and a message if it failed."""
    case = member.case
    started, finished = on_root(
        ranks.world(), lambda: (member.folder.holds_run(), member.is_finished())
    )
    if finished:
        return "already finished", ""
    try:
        if started:
            outcome = runs.resume(
                member.folder.path, {"time.end": case.time.end}, walltime=walltime, quiet=True
            )
        else:
            outcome = runs.run(case, member.folder.path, walltime=walltime, quiet=True)
    except ParsimError as error:
        return "failed", str(error)
    return ("finished" if outcome.finished else "stopped"), ""


def run_side_by_side(
    chosen: Sequence[Member], jobs: int, walltime: str | None
) -> Iterator[tuple[str, str]]:
    """Runs `jobs` members at once, each in its own process, and yields their results in order.

    A request to stop reaches all of them.
    """
    context = multiprocessing.get_context("spawn")
    stop = context.Event()
    with (
        stopping.listening() as listener,
        ProcessPoolExecutor(
            jobs, context, stopping.listen_for_parent, (stop, listener.since)
        ) as pool,
    ):
        # A member's cached case cannot be pickled, so each goes as a fresh copy.
        for future in [pool.submit(_run_in_worker, replace(member), walltime) for member in chosen]:
            while not wait([future], timeout=stopping.POLL_SECONDS).done:
                if listener.received:
                    stop.set()
            try:
                yield future.result()
            except BrokenProcessPool:
                yield "failed", "its process was killed. Run the sweep again to go on."


def _run_in_worker(member: Member, walltime: str | None) -> tuple[str, str]:
    with stopping.listening() as listener:
        asked = listener.received or stopping.request_by_file()
        if asked or time.monotonic() > stopping.deadline(listener, walltime):
            return "stopped", ""
        return run_member(member, walltime)


def _status(member: Member) -> str:
    if member.is_finished():
        return "finished"
    log = member.folder.log
    last = (
        log.read_text(encoding="utf-8", errors="replace").splitlines()[-1:] if log.exists() else []
    )
    return "failed" if any("  error: " in line for line in last) else "unfinished"


def gather(all_members: Sequence[Member]) -> Path:
    """Writes sweep.csv, with each member's values, status, folder and last row of totals."""
    first, text = all_members[0], io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        [
            *first.values,
            *map(first.case.free_name, ("status", "folder")),
            *totals.columns(first.case),
        ]
    )
    blank = [""] * len(totals.columns(first.case))
    for member in all_members:
        rows = totals.read(member.folder.totals, first.case)
        labels = [*member.values.values(), _status(member), member.folder.path.name]
        writer.writerow(
            [*map(files.as_csv_text, labels), *(rows[-1].tolist() if len(rows) else blank)]
        )
    with files.writing(first.root):
        first.root.mkdir(parents=True, exist_ok=True)
    files.write_text(first.root / "sweep.csv", text.getvalue())
    return first.root / "sweep.csv"
