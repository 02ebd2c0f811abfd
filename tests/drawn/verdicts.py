"""This module calls parsim on a drawn case, and counts what the judges make of the answers."""

import contextlib
import io
import tempfile
import traceback
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import parsim

AGREED, REFUSED, WARNED, FAILED = "agreed", "refused", "warned", "FAILED"
UNDECIDED = "undecided"  # The judge's own measurement did not settle, so it says nothing.


class Verdict(NamedTuple):
    """What one judge found. `error` is relative, and `case` reproduces a failure."""

    outcome: str
    error: float = 0.0
    remark: str = ""
    case: object = None


class Stopped(Exception):
    """parsim gave no answer, which decides the verdict."""

    def __init__(self, verdict):
        self.verdict = verdict


def call(case, function):
    """Writes the case's files, and returns what `function` makes of the path, and its warnings."""
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(printed):
        for name, text in case.files().items():
            Path(folder, name).write_text(text)
        try:
            return function(Path(folder, "case.toml")), printed.getvalue()
        except parsim.InputError as error:
            raise Stopped(Verdict(REFUSED, 0, str(error).replace(folder, ""), case)) from None
        except Exception:
            # The drawn models are all well posed, so a run that cannot go on is a failure too.
            raise Stopped(Verdict(FAILED, 0, traceback.format_exc(-3), case)) from None


def simulate(case):
    """Returns the dataset of a run, and its warnings as one text."""
    return call(case, lambda path: parsim.simulate(path, masked=True))


def invasion(case):
    return call(case, parsim.invasion)[0]


def steady(case):
    return call(case, lambda path: parsim.steady(path, path.parent / "out", quiet=True))[0]


def verdict_of(judge, *arguments):
    try:
        return judge(*arguments)
    except Stopped as stopped:
        return stopped.verdict


class Tally:
    """The verdicts on many cases, as (the case's label, the judge's name, the verdict)."""

    def __init__(self):
        self.rows = []

    def failures(self):
        return [
            f"{label}, {judge}: {verdict.remark}\n{verdict.case}"
            for label, judge, verdict in self.rows
            if verdict.outcome == FAILED
        ]

    def __str__(self):
        outcomes = AGREED, REFUSED, WARNED, UNDECIDED, FAILED
        lines = [f"{len({row[0] for row in self.rows})} cases"]
        lines.append(f"{'judge':34}{'tried':>7}" + "".join(f"{o:>10}" for o in outcomes))
        lines[-1] += "  worst error of those that agreed"
        for judge in sorted({row[1] for row in self.rows}):
            own = [verdict for _, name, verdict in self.rows if name == judge]
            counts = Counter(verdict.outcome for verdict in own)
            worst = max((each.error for each in own if each.outcome == AGREED), default=0)
            numbers = "".join(f"{counts[outcome]:10}" for outcome in outcomes)
            lines.append(f"{judge:34}{len(own):7}{numbers}  {worst:.1e}")
        return "\n".join(lines)
