"""This module knows which files in a run's folder are parsim's, and who may write there."""

import errno
import fcntl
import json
import os
import re
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import tomli_w

from parsim.casefile import loading
from parsim.casefile.build import load
from parsim.casefile.loading import Settings
from parsim.casefile.resolved import resolved_table
from parsim.errors import InputError
from parsim.inputs.files import companions
from parsim.model.case import Case
from parsim.model.source import Key, Source
from parsim.storage import files

FORMAT_VERSION = 1
_HEADER = "# The case as parsim ran it, with `extends`, settings and defaults written out.\n"
_NUMBERED = re.compile(r"\d{6,}\.h5")
_PICTURE = re.compile(
    r"(fields|map|branches|invasion|totals|space-time|dispersion|well-mixed|patterns)\.png"
    r"|view\.html"
)
_COPIED_MAP = re.compile(r"[0-9a-f]{16}(\.\w+)*")
# After mpirun is killed, its ranks take some seconds to notice and let go of the lock.
_LOCK_PATIENCE, _POLL_SECONDS = 6.0, 0.1
_MARK_WITHIN = 200  # parsim's mark is within this many bytes of the start of a case.


class RunFolder:
    """The paths of a run. It touches no file that parsim did not write."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.case_file = self.path / "case.toml"
        self.totals = self.path / "totals.csv"
        self.xdmf = self.path / "run.xdmf"
        self.mesh = self.path / "mesh.h5"
        self.views = self.path / "xdmf-views.h5"
        self.log = self.path / "run.log"
        self.report = self.path / "parsim-report.json"
        self.stop = self.path / "parsim.stop"
        self._lock = self.path / ".parsim.lock"

    def snapshot(self, number: int) -> Path:
        return self.path / "snapshots" / f"{number:06d}.h5"

    def checkpoint(self, number: int) -> Path:
        return self.path / "checkpoints" / f"{number:06d}.h5"

    def _matching(self, subfolder: str, pattern: re.Pattern[str]) -> list[Path]:
        found = [path for path in (self.path / subfolder).glob("*") if pattern.fullmatch(path.name)]
        return sorted(found, key=lambda path: (len(path.name), path.name))

    def snapshots(self) -> list[Path]:
        return self._matching("snapshots", _NUMBERED)

    def checkpoints(self) -> list[Path]:
        """Returns the checkpoints' paths, the oldest first."""
        return self._matching("checkpoints", _NUMBERED)

    def _outputs(self) -> list[Path]:
        """Returns the files that a run has written, in the order in which to delete them.

        Checkpoints come first, so that a half-cleared folder never resumes into a gap.
        """
        single = filter(
            os.path.lexists, (self.report, self.totals, self.xdmf, self.mesh, self.views, self.log)
        )
        sidecars = filter(os.path.lexists, map(sidecar_of, self.snapshots()))
        return [*self.checkpoints(), *sidecars, *self.snapshots(), *single]

    def _pictures(self) -> list[Path]:
        """Returns the pictures and the page that parsim made here under their default names."""
        named = self._matching("", _PICTURE) if self.holds_run() else []
        return list(filter(files.has_mark, named))

    def holds_run(self) -> bool:
        try:
            with self.case_file.open("rb") as file:
                return _HEADER.strip().encode() in file.read(_MARK_WITHIN)
        except OSError:
            return False

    def read_report(self) -> dict[str, Any]:
        """Returns the report of `steady` or `invasion`, which is empty for a run."""
        try:
            return dict(json.loads(self.report.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return {}

    def load_case(self, settings: Settings = ()) -> Case:
        if not os.path.isfile(self.case_file):
            raise InputError(
                f"{self.path}: there is no run here (no case.toml). Give the folder that "
                "`parsim run` wrote, or start one with `parsim run CASE -o DIR`."
            )
        source = loading.read(os.fspath(self.case_file))
        # A run from before this key existed split its winds, and must go on as it began.
        if self.holds_run() and isinstance(method := source.get(("method",)), dict):
            method.setdefault("winds", "split")
        return load(source, settings)

    def check_free(self, overwrite: bool) -> None:
        """Refuses a folder with files that parsim did not write, or with a run unless
        `overwrite`.
        """
        with files.writing(self.path):
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"{self.path}: this is a file. Give a folder for the output.")
            has_case = os.path.lexists(self.case_file)
            if not has_case and not self._outputs():
                return
            if not self.holds_run() and (has_case or not self._lock.exists()):
                raise InputError(
                    f"{self.case_file if has_case else self._outputs()[0]}: parsim did not write "
                    "this file and will not overwrite it. Choose another output folder."
                )
        if not overwrite:
            raise InputError(
                f"{self.path}: this folder already holds a run. Continue it with `parsim resume`, "
                "replace it with --overwrite, or choose another folder."
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other runs out. The lock dies with its process, so a killed run blocks nothing."""
        with files.writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            lock = self._lock.open("a")
        with lock:
            deadline = time.monotonic() + _LOCK_PATIENCE
            while True:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except OSError as error:
                    if error.errno not in (errno.EAGAIN, errno.EACCES):
                        break  # This file system has no locks.
                if time.monotonic() > deadline:
                    raise InputError(
                        f"{self.path}: another run is writing to this folder. Wait for it, stop "
                        "it, or choose another folder."
                    )
                time.sleep(_POLL_SECONDS)
            yield

    def create(self, case: Case, overwrite: bool) -> None:
        """Leaves a folder that `resume` can start from, and nothing of an earlier run."""
        self.check_free(overwrite)
        # Maps are copied first, because one may be a snapshot of the run that is being replaced.
        copies = self.copy_inputs(case.files.values())
        with files.writing(self.path):
            for path in [*self._outputs(), *self._pictures()]:
                path.unlink()
            self._write_case(case, {key: f"maps/{name}" for key, (_, name) in case.files.items()})
            for path in self._matching("maps", _COPIED_MAP):
                if path.name not in copies:
                    path.unlink()

    def copy_inputs(self, inputs: Iterable[tuple[Path, str]]) -> set[str]:
        """Copies each file to maps/ under its given name, with the files that go with it.

        It returns the names of all the copies.
        """
        copies: dict[str, Path] = {}
        for path, name in inputs:
            copies |= {name: path} | companions(path, name)
        for name, source in copies.items():
            with files.replacing(self.path / "maps" / name) as draft:
                draft.parent.mkdir(exist_ok=True)
                shutil.copyfile(source, draft)
        return set(copies)

    def save_case(self, case: Case) -> None:
        """Rewrites case.toml, for a case that was loaded from this folder and then changed."""
        here = os.path.abspath(self.path)
        self._write_case(case, {k: os.path.relpath(p, here) for k, (p, _) in case.files.items()})

    def _write_case(self, case: Case, paths: Mapping[Key, str]) -> None:
        files.write_text(self.case_file, _HEADER + case_text(resolved_table(case), paths))

    def rewind(self, snapshots: int) -> None:
        """Removes drafts, and the snapshots that the run is about to write again."""
        with files.writing(self.path):
            for subfolder in ("snapshots", "checkpoints"):
                (self.path / subfolder).mkdir(exist_ok=True)
            for path in reversed(self.snapshots()):
                if int(path.stem) >= snapshots:
                    sidecar_of(path).unlink(missing_ok=True)
                    path.unlink()
        for subfolder in ("", "snapshots", "checkpoints", "maps"):
            for path in self._matching(subfolder, files.DRAFT):
                with suppress(OSError):
                    path.unlink()


def case_text(table: dict[str, Any], paths: Mapping[Key, str]) -> str:
    """Returns a case's tables as TOML, after putting these paths under their keys."""
    for key, path in paths.items():
        holder = Source("", table).get(key[:-1])
        holder[int(key[-1]) - 1 if isinstance(holder, list) else key[-1]] = path
    return tomli_w.dumps(table)


def sidecar_of(snapshot: Path) -> Path:
    """Returns the path of the file that tells GDAL where a snapshot lies."""
    return snapshot.with_name(f"{snapshot.name}.aux.xml")


def check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {version} is newer than this parsim reads ({FORMAT_VERSION}). "
            "Upgrade parsim."
        )
