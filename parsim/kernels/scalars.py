"""These functions of single numbers are used inside kernels, which all import them."""

from typing import Any

import numpy as np

from parsim.kernels.cache import compiled_inline

# Smaller magnitudes become 0 before their squares turn subnormal, which is slow.
NEGLIGIBLE = 1e-100
inlined = compiled_inline


@inlined
def where(condition: float, if_true: float, if_false: float) -> float:
    return if_true if condition != 0 else if_false


@inlined
def ratio(top: float, bottom: float) -> float:
    """Returns top / bottom, or 0 where the divisor is 0."""
    return top / bottom if bottom != 0 else 0.0


@inlined
def larger(a: float, b: float) -> float:
    """Returns the larger number, or NaN if either is NaN."""
    return a if (a > b) | (a != a) else b


@inlined
def smaller(a: float, b: float) -> float:
    """Returns the smaller number, or NaN if either is NaN."""
    return a if (a < b) | (a != a) else b


@inlined
def sign(a: float) -> float:
    return 1.0 if a > 0 else -1.0 if a < 0 else a


@inlined
def power(base: float, exponent: float) -> float:
    return base * base if exponent == 2 else base if exponent == 1 else base**exponent


@inlined
def rootable(base: float, exponent: float, slack: float) -> float:
    """Returns a base that can be raised to `exponent`.

    A stage of a step may take a density slightly below 0, where a fractional power is NaN. A base
    between -slack and 0 is therefore replaced by 0, unless the exponent is a whole number.
    """
    return 0.0 if (-slack <= base) & (base < 0) & (exponent != exponent // 1.0) else base


@inlined
def flushed(a: float) -> float:
    """Returns 0 in place of a negligible number."""
    return 0.0 if abs(a) < NEGLIGIBLE else a


@inlined
def at(field: np.ndarray, index: int) -> Any:
    """Returns field[index], for an index that is known not to be negative."""
    # With a signed index, Numba's test for negative indices would turn a loop's loads into gathers.
    return field[np.uint64(index)]


@inlined
def magnitude_bits(a: float) -> np.int64:
    """Returns the bits of |a| as an integer, which sorts as |a| does, with NaN above infinity.

    A loop that takes the maximum of integers vectorises, and one over floats does not.
    """
    return np.float64(abs(a)).view(np.int64)
