"""This module knows the files of a fit's folder, and writes and reads them."""

import csv
import io
import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parsim.errors import InputError
from parsim.model.source import Key
from parsim.storage import files
from parsim.storage.folder import FORMAT_VERSION, RunFolder, case_text, check_version

PICTURES = ("fit", "residuals", "profiles", "posterior")
_HEADER = "# The case with the estimates of `parsim fit` as its parameters.\n"
_TEXT_COLUMNS = ("observations", "use", "date", "region")


class FitFolder(RunFolder):
    """The paths of a fit. It shares a run's lock, log, report, stop file and copies of inputs."""

    def __init__(self, path: Any) -> None:
        super().__init__(path)
        self.fitted = self.path / "fitted.toml"
        self.predictions = self.path / "predictions.csv"
        self.curves = self.path / "curves.csv"
        self.draws = self.path / "draws.csv"
        self.text = self.path / "report.txt"
        self.journal = self.path / "journal"
        self._mark = self.journal / "fit.json"

    def _results(self) -> list[Path]:
        named = [self.fitted, self.predictions, self.curves, self.draws, self.text, self.report]
        named += [self.path / f"{name}.{end}" for name in PICTURES for end in ("png", "pdf", "svg")]
        return [path for path in named if path.exists()]

    def _fingerprint(self) -> str | None:
        """Returns the fingerprint of the fit that is here, or None if there is no fit."""
        try:
            mark = json.loads(self._mark.read_text(encoding="utf-8"))
            check_version(self._mark, mark["format"])
            return str(mark["fingerprint"])
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def check_usable(self, fingerprint: str, overwrite: bool) -> None:
        """Refuses a folder with files that are not a fit's, or with another fit's."""
        with files.writing(self.path):
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"{self.path}: this is a file. Give a folder for the output.")
            held = self._fingerprint()
            foreign = [*self._results(), *self._outputs(), *self.journal.glob("[!.]*")]
        if held is None and foreign:
            raise InputError(
                f"{foreign[0]}: this is no part of a fit, and will not be overwritten. Choose "
                "another output folder."
            )
        if held not in (None, fingerprint) and not overwrite:
            raise InputError(
                f"{self.path}: this folder holds a fit of another model, other data or other "
                "ranges. Replace it with --overwrite, or choose another folder."
            )

    def remove_results(self) -> None:
        """Removes all results but fitted.toml, which may be the case that is being fitted."""
        page = self.path / "view.html"
        with files.writing(self.path):
            for path in (*self._results(), *filter(files.has_mark, [page])):
                if path != self.fitted:
                    path.unlink()

    def prepare(self, fingerprint: str, overwrite: bool) -> None:
        """Marks the folder as this fit's. With `overwrite`, its journal starts afresh."""
        self.check_usable(fingerprint, overwrite)
        if overwrite:
            self.remove_results()
        with files.writing(self.path):
            for path in (*self.journal.glob("*.jsonl"), self.log) if overwrite else ():
                path.unlink(missing_ok=True)
            self.journal.mkdir(parents=True, exist_ok=True)
            self.stop.unlink(missing_ok=True)
        mark = {"format": FORMAT_VERSION, "fingerprint": fingerprint}
        files.write_text(self._mark, json.dumps(mark))

    @contextmanager
    def claimed(self, fingerprint: str, overwrite: bool) -> Iterator[None]:
        """Prepares the folder, and keeps other fits out of it meanwhile."""
        self.check_usable(fingerprint, overwrite)
        with self.locked():
            self.prepare(fingerprint, overwrite)
            try:
                yield
            except InputError:
                # A case that was refused must not stand in the way of its corrected self.
                if not any(self.journal.glob("*.jsonl")) and not self._results():
                    shutil.rmtree(self.journal, ignore_errors=True)
                    self.log.unlink(missing_ok=True)
                raise

    def write_case(self, table: dict[str, Any], inputs: Mapping[Key, tuple[Path, str]]) -> None:
        """Writes fitted.toml, and copies the files that it reads, so that the folder can move."""
        self.copy_inputs(inputs.values())
        paths = {key: f"maps/{name}" for key, (_, name) in inputs.items()}
        files.write_text(self.fitted, _HEADER + case_text(table, paths))

    def write_table(self, path: Path, parts: Iterable[Mapping[str, np.ndarray]]) -> None:
        """Writes tables of columns under one header. Without any row, nothing is written."""
        parts = [part for part in parts if part and len(next(iter(part.values())))]
        if not parts:
            return
        widest = sorted(parts, key=len, reverse=True)
        names, text = list(dict.fromkeys(name for part in widest for name in part)), io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(files.as_csv_text, names))
        for part in parts:
            blank = np.full(len(next(iter(part.values()))), "")
            writer.writerows(zip(*(_cells(part.get(name, blank)) for name in names), strict=True))
        files.write_text(path, text.getvalue())

    def write_report(self, report: Mapping[str, Any], lines: Iterable[str]) -> None:
        """Writes the report as JSON and as text. A stop leaves that of a finished fit in place."""
        if report["finished"] or not self.read_report().get("finished"):
            files.write_text(self.text, "\n".join(lines) + "\n")
            files.write_text(self.report, json.dumps(report, indent=1))


def _cells(column: np.ndarray) -> list[str]:
    if column.dtype.kind != "U":
        return [f"{value:.12g}" for value in column.tolist()]
    texts, inverse = np.unique(column, return_inverse=True)
    return np.array(list(map(files.as_csv_text, texts.tolist())))[inverse].tolist()


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """Reads a table that `write_table` wrote. It is empty if there is no such file."""
    if not path.is_file():
        return {}
    with path.open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    return {
        name: np.array([cell.removeprefix("'") for cell in cells])
        if name in _TEXT_COLUMNS and path.name != "draws.csv"
        else np.array([cell or "nan" for cell in cells], float)
        for name, cells in zip(names, zip(*rows, strict=True), strict=True)
    }


def rows_of(columns: Mapping[str, np.ndarray], name: str) -> dict[str, np.ndarray]:
    """Returns the rows of one table of observations, without the columns that it leaves empty."""
    if not columns or not (is_own := columns["observations"] == name).any():
        return {}
    own = {key: values[is_own] for key, values in columns.items()}
    return {
        key: values
        for key, values in own.items()
        if ((values != "") if values.dtype.kind == "U" else ~np.isnan(values)).any()
    }
