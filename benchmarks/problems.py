"""The benchmark problems, as parsim cases. Each peer's script in sides/ restates its own."""

WAVES = "(cos(2*pi*3*x/L + 1)*cos(2*pi*2*y/L) + sin(2*pi*(5*x + 4*y)/L))"
TURING_WAVES = (
    "(cos(2*pi*10*x/L + sin(2*pi*y/L)) + cos(2*pi*(5*x + 9*y)/L) + sin(2*pi*(9*y - 4*x)/L))"
)


def _square(length, cells, **domain):
    return {"x": [0, length], "y": [0, length], "cells": cells, **domain}


def eco_epidemic(cells):
    return {"extends": "eco-epidemic/example-3", "domain": _square(cells / 4, cells)}


def eco_epidemic_3d(cells):
    return {
        "extends": "eco-epidemic/example-3",
        "domain": _square(cells / 2, cells, z=[0, cells / 2]),
    }


def hantavirus():
    return {
        "extends": "hantavirus/model-1",
        "definitions": {"occupancy": "1 + cos(5*x)*sin(4*y)/3"},
    }


def cross_diffusion(cells):
    return {"extends": "cross-diffusion/transposed", "domain": _square(cells, cells)}


def gray_scott(cells, scheme):
    return {
        "parameters": {"L": 2.5},
        "species": {
            "u": {
                "reaction": "0.04*(1 - u) - u*v^2",
                "diffusion": 2e-5,
                "initial": f"0.5 + 0.1*{WAVES}",
            },
            "v": {
                "reaction": "u*v^2 - 0.1*v",
                "diffusion": 1e-5,
                "initial": f"0.25 - 0.05*{WAVES}",
            },
        },
        "domain": _square(2.5, cells, boundary="periodic", points="nodes"),
        "time": {"end": 1, "dt": 0.5, "scheme": scheme},
        "method": {"laplacian_order": "spectral"},
    }


def garvie():
    return {"extends": "garvie/holling", "method": {"tolerance": 1e-6}}


def turing(cells, scheme):
    return {
        "extends": "eco-epidemic/prey",
        "parameters": {"L": 64},
        "species": {"S": {"initial": 0.25}, "I": {"initial": f"0.27 + 0.01*{TURING_WAVES}"}},
        "domain": _square(64, cells, boundary="periodic", points="nodes"),
        "time": {"scheme": scheme},
        "method": {"laplacian_order": "spectral"},
    }
