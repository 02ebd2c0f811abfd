"""This module reads the finished members of a sweep as one run, whose fields are statistics."""

import re
from pathlib import Path

import numpy as np

from parsim.array_types import Array, Region
from parsim.errors import InputError
from parsim.storage import checkpoints
from parsim.storage.folder import RunFolder
from parsim.storage.reading import SavedRun


def members_in(path: Path) -> list[RunFolder]:
    return [each for each in map(RunFolder, sorted(path.glob("*"))) if each.holds_run()]


class Ensemble(SavedRun):
    """A sweep's members, read as one run.

    The field of a formula is its mean over the members. That of "sd of" a formula is its standard
    deviation, and that of "share with" it is the share of members in which it has a value. Members
    in which it has none, such as an arrival that has not come, are left out of the mean. A member
    that an event ended keeps its last state. `unfinished` lists the members that do not count.
    """

    def __init__(self, path: Path) -> None:
        if not (folders := members_in(path)):
            raise InputError(f"{path}: there are no runs in it. Give the folder of `parsim sweep`.")
        self.unfinished = [f for f in folders if not checkpoints.is_finished(f, f.load_case())]
        self.members = [SavedRun(f.path) for f in folders if f not in self.unfinished]
        if not self.members:
            raise InputError(f"{path}: no member has finished. Run the sweep again to go on.")
        longest = max(self.members, key=lambda member: member.times[-1])
        self.case, self.files, self.times = longest.case, longest.files, longest.times
        self.fields = longest.fields
        self.folder, domain = RunFolder(path), self.case.domain
        for member in self.members:
            own, shared = member.case.domain, member.times[:-1]
            same_grid = (own.bounds, own.shape, own.place) == (
                domain.bounds,
                domain.shape,
                domain.place,
            )
            same_times = np.array_equal(shared, self.times[: shared.size])
            if not (same_grid and same_times and member.case.time.end == self.case.time.end):
                raise InputError(
                    f"{member.folder.path}: its grid or its times differ from those of "
                    f"{longest.folder.path.name}. Gather a sweep that varies neither."
                )

    def statistics(self, formula: str) -> list[str]:
        """Returns the names of the statistics that are worth writing for a formula."""
        share = [f"share with {formula}"] if formula in self.case.output.arrivals else []
        return [formula, f"sd of {formula}", *share]

    def inside(self, window: Region) -> np.ndarray:
        return np.any(np.broadcast_arrays(*(each.inside(window) for each in self.members)), axis=0)

    def field(self, formula: str, snapshot: int, window: Region) -> Array:
        statistic, formula = re.split(r"^(sd of |share with |)", formula, maxsplit=1)[1:]
        count = mean = squares = np.zeros(1)
        for member in self.members:  # Welford's update needs only one member at a time.
            own = min(snapshot % len(self.times), len(member.times) - 1)
            values = member.field(formula, own, window)
            change, count = np.nan_to_num(values - mean), count + np.isfinite(values)
            mean = mean + change / np.maximum(count, 1)
            squares = squares + change * np.nan_to_num(values - mean)
        if statistic == "share with ":
            return np.where(self.inside(window), count / len(self.members), np.nan)
        if statistic:
            return np.where(count > 0, np.sqrt(squares / np.maximum(count - 1, 1)), np.nan)
        return np.where(count > 0, mean, np.nan)
