"""A case lists all of its expressions in one place, by role."""

import parsim
from parsim.model.roles import Role


def test_every_expression_is_listed_under_its_role():
    case = parsim.load(
        {
            "species": {
                "u": {"reaction": "u*v", "diffusion": 1, "initial": 1},
                "v": {"reaction": "u - v", "steady": True},
            },
            "events": [{"when": "total(u) > 2", "set": {"u": "u/2"}}],
            "output": {"track": {"mass": "total(u)"}, "arrival": {"seen": "u > 1"}},
            "domain": {"x": [0, 1], "cells": 8, "habitat": "x < 0.7"},
            "time": {"end": 1},
        }
    )
    expected = {
        Role.REACTION: ["species.u.reaction"],
        Role.COEFFICIENT: ["species.u.diffusion"],
        Role.BALANCE: ["species.v.reaction"],
        Role.EVENT: ["events.1.set.u", "events.1.when"],
        Role.OUTPUT: ["output.track.mass", "output.arrival.seen"],
        Role.HABITAT: ["domain.habitat"],
    }
    for role, keys in expected.items():
        assert [".".join(key) for key, formula in case.formulas(role) if formula != 0] == keys
