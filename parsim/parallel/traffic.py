"""Counts of what a rank sends."""

from dataclasses import astuple, dataclass


@dataclass
class Traffic:
    """A transpose counts as one message to each other rank in it."""

    messages: float = 0
    bytes: float = 0
    reductions: float = 0

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(
            self.messages + other.messages,
            self.bytes + other.bytes,
            self.reductions + other.reductions,
        )

    def __rmul__(self, times: float) -> "Traffic":
        return Traffic(*(times * count for count in astuple(self)))

    def note(self, messages: int, size: float) -> None:
        self.messages += messages
        self.bytes += size
