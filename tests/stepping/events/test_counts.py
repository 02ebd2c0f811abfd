"""Poisson and binomial draws, against their distributions, on any ranks and across a restart."""

import numpy as np
import pytest
from helpers import assert_same_run, cli, on_defaults, refusal, write_case
from scipy import stats

import parsim

CELLS = 40_000


def drawn(formula, where, **parameters):
    initial, events = (formula, []) if where == "start" else (1, [{"at": 1, "set": {"u": formula}}])
    case = on_defaults(
        {"u": {"initial": initial}}, cells=CELLS, parameters=parameters, events=events
    )
    return parsim.simulate(case).u.values[-1]


def fits(sample, law):
    """By the Dvoretzky-Kiefer-Wolfowitz bound, a right sample fails once in 10⁴ times."""
    values, counts = np.unique(sample, return_counts=True)
    gap = abs(counts.cumsum() / sample.size - law.cdf(values)).max()
    return (values % 1 == 0).all() and gap < np.sqrt(np.log(2e4) / (2 * sample.size))


@pytest.mark.parametrize("where", ["start", "event"])
def test_draws_have_their_distributions(where):
    for mean in (0, 0.03, 2.5, 700, 4e6):
        assert fits(drawn("poisson(m)", where, m=mean), stats.poisson(mean)), mean
    for n, p in ((1, 0.5), (7, 0.9), (12, 1), (0, 0.3), (3000, 0.3), (1e12, 1e-11), (1e9, 0.6)):
        assert fits(drawn("binomial(n, p)", where, n=n, p=p), stats.binom(n, p)), (n, p)


def test_trials_that_are_not_whole_keep_their_mean():
    assert drawn("binomial(n, p)", "event", n=0.3, p=0.5).mean() == pytest.approx(0.15, abs=0.008)


def test_arguments_out_of_range_are_refused():
    assert "not finite" in refusal(
        on_defaults({"u": {"initial": "poisson(-1)"}}), action=parsim.simulate
    )
    with pytest.raises(parsim.RunError, match="events.1"):
        drawn("binomial(n, p)", "event", n=3, p=1.5)
    assert "belong in" in refusal(on_defaults({"u": {"reaction": "poisson(u)", "initial": 1}}))


def test_cell_size_is_a_length_an_area_or_a_volume():
    for lengths, size in (((2,), 0.5), ((2, 1), 0.125), ((2, 1, 8), 0.25)):
        case = on_defaults({"u": {"initial": "2*h"}}, lengths, 4, definitions={"h": "cell_size"})
        assert parsim.simulate(case).u.values == pytest.approx(2 * size)
    assert "[definitions]" in refusal(case, {"parameters.g": "cell_size", "species.u.initial": "g"})


@pytest.mark.slow
def test_draws_are_the_same_on_three_ranks_and_across_a_restart():
    young = "poisson(disperse(2*u/(1 + u/9), 0.5)*cell_size)"
    events = [{"every": 1, "set": {"u": f"({young} + binomial(u*cell_size, 0.5))/cell_size"}}]
    species = {"u": {"initial": "poisson(x < 2)/cell_size"}}
    case = write_case(on_defaults(species, (5, 4), [20, 17], 6, events=events, output={"every": 3}))
    parsim.run(case, "one", quiet=True)
    cli("run", case, "-o", "three", "--set", "time.end=3", ranks=3)
    parsim.resume("three", {"time.end": 6}, quiet=True)
    assert_same_run("three", "one", 1e-14)
