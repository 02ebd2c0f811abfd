"""Cases from the whole language agree with a reference, with their other spellings and between
commands. A failure prints the files of its case.
"""

import pytest

from drawn import judges, verdicts
from drawn.campaign import all_cases, judge
from drawn.generator import draw
from drawn.structures import KINDS, pairs_in, possible_pairs, structures
from drawn.verdicts import AGREED, FAILED, Tally


def judged(cases):
    tally = Tally()
    for each in cases:
        tally.rows += judge(*each)
    print(tally)
    assert not tally.failures(), "\n".join(tally.failures())
    return [verdict.outcome for _, _, verdict in tally.rows]


def test_every_pair_of_features_that_may_go_together_meets():
    met = set().union(*(pairs_in(each.values()) for each in structures()))
    assert met == possible_pairs()
    assert set().union(*met) == {name for names in KINDS.values() for name in names}
    assert len(all_cases()) >= 1000


def test_the_judge_notices_a_wall_that_leaks_too_fast(monkeypatch):
    case = draw({"grid": "1D", "wall": "leaky", "spread": "constant"}, 0)
    case.parameters["k"] = case.parameters["D"] / case.parameters["L"] * 10
    assert [v.outcome for v in judges.against_the_reference(case)[0].values()] == [AGREED]
    simulate = verdicts.simulate

    def faulty(case):
        other = judges.refined(case, 1)
        other.parameters["k"] *= 2
        return simulate(other)

    monkeypatch.setattr(verdicts, "simulate", faulty)
    (verdict,) = judges.against_the_reference(case)[0].values()
    assert verdict.outcome == FAILED
    assert 'flux = "-k*u"' in str(verdict.case)


@pytest.mark.slow
def test_a_handful_of_drawn_cases():
    assert set(judged([(81, 1), (81, 2), (67, 1), (67, 2)])) == {AGREED}


@pytest.mark.long
def test_a_fixed_sample_of_drawn_cases():
    numbers = 57, 60, 61, 62, 53
    outcomes = judged((n, variant) for n in numbers for variant in range(4))
    assert outcomes.count(AGREED) > 0.8 * len(outcomes)


@pytest.mark.exhaustive
def test_a_thousand_drawn_cases(capsys):
    with capsys.disabled():
        outcomes = judged(all_cases())
    assert outcomes.count(AGREED) > 0.8 * len(outcomes)
