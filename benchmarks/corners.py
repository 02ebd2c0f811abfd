"""Small cases that are awkward for step control or for the solvers, and a noisy habitat."""

import contextlib
import io
import tempfile
import time
from functools import partial
from pathlib import Path

from harness import in_turns, measure, print_row, quietly
from whole_runs import PROBLEMS

import parsim

FADING_SOURCE = {
    "species": {"u": {"reaction": "exp(-10*t) - 1e4*u", "initial": 0}},
    "time": {"end": 24},
}
_INFECTION = "1250*(1 + 0.1*cos(2*pi*t))*S*I"
MEASLES = {
    "species": {
        "S": {"reaction": f"0.02*(1 - S) - {_INFECTION}", "diffusion": 1, "initial": 1},
        "E": {"reaction": f"{_INFECTION} - 45.62*E", "diffusion": 1, "initial": 0.001},
        "I": {"reaction": "45.6*E - 73.02*I", "diffusion": 1, "initial": 0.001},
    },
    "domain": {"x": [0, 10], "cells": 10},
    "time": {"end": 10},
    "analysis": {"period": 1, "infected": ["E", "I"], "new_infections": {"E": _INFECTION}},
}
TWO_ISLANDS = {
    "parameters": {"beta": 1},
    "species": {
        "S": {"reaction": "I - beta*S*I", "diffusion": 1, "initial": "where(x < 5, 4, 1.5)"},
        "I": {"reaction": "beta*S*I - I", "diffusion": 0.5, "initial": "where(x < 5, 2, 1)"},
    },
    "domain": {"x": [0, 10], "cells": 50, "habitat": "abs(x - 5) > 1"},
    "time": {"end": 100},
}
STEADY_SIGNAL = {
    "definitions": {"rain": "1.5 + sin(4*t)"},
    "species": {
        "u": {
            "reaction": "u*(1 - u)",
            "diffusion": 0.3,
            "velocity": "0.5*grad(c)",
            "initial": "exp(-(x - 2)^2 - (y - 1)^2)",
            "walls": {"x_high": "outflow"},
        },
        "c": {
            "steady": True,
            "reaction": "past(u, 0.5) - c",
            "diffusion": 1,
            "walls": {"x_high": {"value": "rain"}, "y_low": {"flux": "-0.5*c"}},
        },
    },
    "events": [{"when": "total(u) > 4", "set": {"u": "u*where(c > mean(c), 0.5, 0.8)"}}],
    "domain": {"x": [0, 9], "y": [0, 4], "cells": [18, 12], "habitat": "hypot(x - 5, y - 2) > 0.9"},
    "time": {"end": 4},
}


def warm_seconds(action, rounds=1):
    """Returns the least time of the calls after the first, which compiles."""
    seconds = []
    for _ in range(1 + rounds):
        began = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            action()
        seconds.append(time.process_time() - began)
    return min(seconds[1:])


def small_cases():
    with tempfile.TemporaryDirectory() as name:
        out = Path(name, "out")
        steps = parsim.run(FADING_SOURCE, out, quiet=True).steps
        verdict = "met" if steps < 1500 else "MISSED"
        print(f"| a fading source: {steps} steps | | | | | under 1,500: {verdict} | |")
        actions = {
            "invasion of seasonal measles, 10 cells": lambda: parsim.invasion(MEASLES),
            "branches on two islands, 40 cells": lambda: parsim.steady(
                TWO_ISLANDS, out, vary={"beta": (1, 0.3)}, overwrite=True
            ),
            "a steady signal with delays and events, 18 × 12": lambda: quietly(STEADY_SIGNAL),
        }
        for work, action in actions.items():
            seconds = warm_seconds(action)
            verdict = "met" if seconds <= 2 else "MISSED"
            print(f"| {work} | | | {1e3 * seconds:.0f} | | 2 s: {verdict} | |", flush=True)


def habitat_steps():
    """Times a step of the default scheme for a fixed dt. Its cost grows as the root of dt."""
    for name in ("disc", "ring"):
        for dt in (0.01, 0.1, 1):
            case = {**PROBLEMS[name], "time": {"end": 1, "dt": dt}}
            case["domain"] = {**case["domain"], "cells": 400}
            box = {**case, "domain": {k: v for k, v in case["domain"].items() if k != "habitat"}}
            inside, whole = in_turns(
                *(partial(measure, "parsim", c, 5) for c in (case, box)), rounds=2
            )
            work = f"a fixed step of {dt} on the {name}, 400²"
            print_row(work, "the whole box", whole.seconds, inside.seconds, 0.33)
