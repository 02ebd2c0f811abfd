"""Counts of what a rank sends to other ranks, which can be added and scaled."""

import operator
from dataclasses import astuple, dataclass
from typing import Self


@dataclass
class Traffic:
    """A transpose counts as one message to each other rank that takes part in it."""

    messages: float = 0
    bytes: float = 0
    reductions: float = 0

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(operator.add, astuple(self), astuple(other)))

    def __rmul__(self, times: float) -> Self:
        return type(self)(*(times * count for count in astuple(self)))

    def note(self, messages: int, size: float) -> None:
        """Counts so many messages, which hold `size` bytes in all."""
        self.messages += messages
        self.bytes += size
