"""Whole calls of parsim.simulate: the default scheme first, then each that a user could pick."""

from functools import partial

import numpy as np
from ladder import FOLDER, TASK, climb, error_of

import parsim
from parsim.model.case import Time


def solve(scheme, tolerance):
    try:
        data = parsim.simulate(TASK["case"], {"time.scheme": scheme, "time.tolerance": tolerance})
    except parsim.RunError as error:
        raise ArithmeticError from error
    return np.array([data[name].values[-1] for name in TASK["case"]["species"]])


def warm(scheme):
    """False if the case cannot take this scheme."""
    try:
        parsim.simulate(TASK["case"], {"time.scheme": scheme, "time.end": 1e-3})
    except parsim.InputError:
        return False
    return True


exact = solve("auto", 1e-8)
np.save(FOLDER / "exact.npy", exact)
np.save(FOLDER / "default.npy", error_of(solve("auto", Time.TOLERANCE), exact))
climb({name: partial(solve, name) for name in TASK["schemes"] if warm(name)}, exact)
