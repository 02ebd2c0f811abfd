"""Small models with exact solutions, and data that are drawn about them without parsim."""

import csv
import json
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

import parsim

RISE = stats.chi2.ppf(0.95, 1) / 2


def write_rows(path="data.csv", **columns):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return str(path)


def logistic(t, r, K):
    return K / (1 + (K / 5 - 1) * np.exp(-r * np.asarray(t, float)))


def growth(fit=None, parameters=None, **observed):
    """Logistic growth from 5, without space. All tests share its equation, and so its kernels."""
    return {
        "parameters": {"r": 0.5, "K": 150, **(parameters or {})},
        "species": {"u": {"reaction": "r*u*(1 - u/K)", "initial": 5}},
        "time": {"end": 12},
        "fit": {"r": [0.1, 3], "K": [20, 2000]} if fit is None else fit,
        "observations": {"counts": {"file": "data.csv", "column": "n", "model": "u", **observed}},
    }


def cloud(fit=None, **observed):
    """A Gaussian cloud that spreads and decays in a plane, far from the walls."""
    return {
        "parameters": {"D": 1.5, "k": 0.1},
        "species": {
            "u": {"reaction": "-k*u", "diffusion": "D", "initial": "50*exp(-(x^2 + y^2)/18)"}
        },
        "domain": {"x": [-18, 18], "y": [-18, 18], "cells": 48},
        "time": {"end": 4},
        "fit": fit or {"D": [0.2, 5], "k": [0.02, 1]},
        "observations": {"counts": {"file": "data.csv", "column": "n", "model": "u", **observed}},
    }


def cloud_at(t, x, y, D, k):
    variance = 9 + 2 * D * t
    return 450 / variance * np.exp(-k * t - (x**2 + y**2) / (2 * variance))


def cloud_over(t, west, south, east, north, D, k):
    sd = np.sqrt(9 + 2 * D * t)
    shares = [
        special.ndtr(b / sd) - special.ndtr(a / sd) for a, b in ((west, east), (south, north))
    ]
    return 900 * np.pi * np.exp(-k * t) * shares[0] * shares[1]


def write_boxes(boxes, path="regions.geojson"):
    """Writes rectangles, given as {label: (west, south, east, north)}."""
    features = [
        {
            "type": "Feature",
            "properties": {"id": label},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[w, s], [e, s], [e, n], [w, n], [w, s]]],
            },
        }
        for label, (w, s, e, n) in boxes.items()
    ]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return {"file": path, "attribute": "id"}


# For each distribution: the keys of the case, and SciPy's law for a mean and a further parameter.
LAWS = {
    "normal": ({}, lambda mean, sd: stats.norm(mean, sd), 6.0),
    "lognormal": ({}, lambda mean, sd: stats.lognorm(sd, scale=mean), 0.15),
    "poisson": ({}, lambda mean: stats.poisson(mean), None),
    "negative-binomial": ({"size": "phi"}, lambda m, k: stats.nbinom(k, k / (k + m)), 12.0),
    "binomial": (
        {"model": "u/2000", "trials": "tried"},
        lambda m: stats.binom(400, m / 2000),
        None,
    ),
}
TIMES = np.repeat(np.arange(1.0, 13), 4)


def drawn_growth(distribution, seed):
    """Writes data about r = 0.8 and K = 200. Returns the case, the truth, and -log L of logs."""
    keys, law, further = LAWS[distribution]
    truth = [0.8, 200.0] + ([further] if further else [])
    data = law(logistic(TIMES, *truth[:2]), *truth[2:]).rvs(random_state=seed)
    write_rows(t=TIMES, n=data, tried=[400] * TIMES.size)
    case = growth(distribution=distribution, **keys)
    if "size" in keys:
        case["parameters"]["phi"], case["fit"]["phi"] = 5, [0.5, 500]

    def cost(logs):
        r, K, *rest = np.exp(logs)
        frozen = law(logistic(TIMES, r, K), *rest)
        return -getattr(frozen, "logpmf", getattr(frozen, "logpdf", None))(data).sum()

    return case, np.array(truth), cost


def minimum(cost, start):
    found = optimize.minimize(cost, start, method="BFGS", jac="3-point", options={"gtol": 1e-6})
    return found.x, found.fun


def profile_rise(cost, best, index, value):
    """The rise of the cost with one logarithm held, and the others at their best."""
    held = minimum(lambda rest: cost(np.insert(rest, index, value)), np.delete(best, index))
    return held[1] - cost(best)


def fit(case, output="out", settings=(), **options):
    return parsim.fit(case, output, settings, **{"starts": 1, "quiet": True, **options})


def values(report, key="value"):
    return [each[key] for each in report["estimates"].values()]


def warned(report, *words):
    """The one warning that has all these words."""
    (found,) = (text for text in report["warnings"] if all(word in text for word in words))
    return found
