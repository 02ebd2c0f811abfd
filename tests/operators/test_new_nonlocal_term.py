"""The recipe for a nonlocal term: this one file adds a term, and every command can then use it.

The term is hop(w, d) = (w(x - d) + w(x + d))/2, on a periodic line. It multiplies exp(ikx) by
cos(kd). So u' = r·u + hop(u, d) - u grows at r - 1 + cos(kd), and spreads at the least value of
(r - 1 + cosh(μd))/μ.
"""

import numpy as np
import pytest
import sympy
from scipy.optimize import minimize_scalar

import parsim
from parsim.expressions import symbols as sym
from parsim.operators.nonlocal_terms.base import NonlocalOperator
from parsim.parallel.cost import Cost
from parsim.parallel.needs import Fields


class Hop(sym.Nonlocal):
    spelling, constants = "hop", ("a distance",)
    reach = sym.Reach.KERNEL
    on_uniform = sympy.S.One

    @property
    def length(self):
        return self.args[1]

    def wave_factor(self, wave):
        return np.cos(wave.k * wave.direction[0] * wave.value(self.length))


class Hops(NonlocalOperator):
    computes = (Hop,)

    @staticmethod
    def needs(case, split, terms):
        yield {"results": Fields(len(terms))}

    @staticmethod
    def cost(case, block, terms):
        return Cost()  # A line is never split among ranks.

    def __init__(self, terms, landscape):
        case = landscape.case
        self.fields = dict(zip(terms, landscape.block.allocate(Fields(len(terms))), strict=True))
        self._cells = {t: round(case.value(t.length) / case.domain.spacing[0]) for t in terms}

    def update(self, field, t, u):
        for term, out in self.fields.items():
            out[:] = (np.roll(field, self._cells[term]) + np.roll(field, -self._cells[term])) / 2


def on_a_ring(**species):
    return {
        "species": {"u": species},
        "domain": {"x": [0, 8], "cells": 32, "boundary": "periodic"},
        "time": {"end": 1, "tolerance": 1e-8},
    }


def test_a_run_computes_it():
    case = on_a_ring(reaction="0.3*u + hop(u, 1) - u", initial="cos(pi*x/4)")
    u = parsim.open(parsim.run(case, "out", quiet=True)).u
    expected = np.exp(0.3 - 1 + np.cos(np.pi / 4)) * np.cos(np.pi * u.x.values / 4)
    assert u[-1].values == pytest.approx(expected, abs=1e-6)


def test_analyse_finds_the_pattern_that_it_drives():
    case = on_a_ring(reaction="u*(1 - hop(u, 1))", diffusion=0.01, initial=1)
    (state,) = (each for each in parsim.analyse(case)["equilibria"] if each["state"]["u"] > 0)
    best = minimize_scalar(lambda k: np.cos(k) + 0.01 * k**2, bounds=(2, 4))
    assert state["turing"]["k"] == pytest.approx(best.x, rel=1e-4)
    assert state["turing"]["growth"] == pytest.approx(-best.fun, rel=1e-6)


def test_invasion_finds_its_growth_and_its_speed():
    case = on_a_ring(reaction="0.3*u*(1 - u) + hop(u, 1) - u", initial="0.1*(x < 1)")
    (found,) = parsim.invasion(case)["species"].values()
    least = minimize_scalar(lambda m: (0.3 - 1 + np.cosh(m)) / m, bounds=(0.1, 3))
    assert found["growth"] == pytest.approx(0.3, rel=1e-6)
    assert found["speed"] == pytest.approx(least.fun, rel=1e-5)
