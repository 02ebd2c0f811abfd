"""This module numbers the drawn cases, and decides which judges each one meets.

Every case meets the reference and another spelling. Each other formula costs seconds of compiling.
So only the first draw of a structure has its formulas respelt and its commands compared, and the
other draws have their units or their output times changed. Every fourth structure is also read as a
fit reads it.
"""

from drawn import commands, judges, observed, spellings
from drawn.generator import draw
from drawn.structures import structures
from drawn.verdicts import Verdict, verdict_of

_COMPARISONS = [commands.at_rest, commands.with_seasons, commands.on_a_uniform_line]
# A case with a 3D grid or a steady species costs ten times as much, so it is drawn less often.
_DEAR = {"3D", "steady resource", "steady spores"}
_DRAWS, _DRAWS_IF_DEAR = 17, 3


def all_cases():
    """Returns each case as the number of its structure and the number of its draw."""
    return [
        (number, variant)
        for number, structure in enumerate(structures())
        for variant in range(_DRAWS_IF_DEAR if _DEAR & set(structure.values()) else _DRAWS)
    ]


def _spelling(case, number, variant):
    if variant:
        return spellings.OF_NUMBERS[(variant - 1) % len(spellings.OF_NUMBERS)]
    fitting = [spelling for spelling in spellings.OF_FORMULAS if spelling(case)]
    # The last two fit every case, so they would crowd out those that fit only a few.
    choices = fitting[:-2] if len(fitting) > 2 and number % 4 else fitting
    return choices[number % len(choices)]


def judge(number, variant):
    """Yields (label, judge, verdict) for one draw of the numbers of one structure."""
    structure, seed, label = structures()[number], [number, variant], f"case {number}.{variant}"
    case = draw(structure, seed)
    result = verdict_of(judges.against_the_reference, case)
    if isinstance(result, Verdict):
        yield label, "run", result
        return
    found, data = result
    spelling = _spelling(case, number, variant)
    name = "spelling, " + spelling.__name__.replace("_", " ")
    found[name] = verdict_of(judges.against_a_spelling, case, data, spelling(case))
    if not variant:
        found |= _COMPARISONS[number % len(_COMPARISONS)](structure, seed)
    if variant == 1 and number % 4 == 1:
        found["the rows of a fit"] = verdict_of(observed.against_tracked_numbers, case)
    for name, verdict in found.items():
        yield label, name, verdict
