"""Limits the processor time of an analysis.

SymPy cannot be told to give up, so it is interrupted.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from parsim import limits
from parsim.model.case import Case


class OutOfTime(BaseException):
    """The time is used up. This is not an Exception, so no handler inside SymPy can swallow it."""


def can_interrupt() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raises OutOfTime in the body after so many seconds. An outer limit pauses meanwhile.

    Only the main thread can be interrupted. In any other there is no limit.
    """

    def give_up(number: int, frame: object) -> None:
        raise OutOfTime

    if not can_interrupt():
        yield
        return
    handler = signal.signal(signal.SIGVTALRM, give_up)
    outer = signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, *outer)
        signal.signal(signal.SIGVTALRM, handler)


@contextmanager
def within_limit(case: Case) -> Iterator[None]:
    """Refuses the case with a message if the body takes longer than an analysis may."""
    try:
        with time_limit(limits.ANALYSIS_SECONDS):
            yield
    except OutOfTime:
        raise case.error(
            "species",
            f"these equations were not analysed within {limits.ANALYSIS_SECONDS:g} s. Analyse a "
            "smaller part of the model; `parsim run` does not need the analysis.",
        ) from None
