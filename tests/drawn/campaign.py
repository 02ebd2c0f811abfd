"""This module numbers the drawn cases, and decides which judges each one meets.

Every case meets the reference and another spelling. Each other formula costs seconds of compiling,
so a structure keeps to one spelling of its formulas and to one comparison of commands.
"""

from drawn import commands, judges, spellings
from drawn.generator import draw
from drawn.structures import structures
from drawn.verdicts import Verdict, verdict_of

_COMPARISONS = [commands.at_rest, commands.with_seasons, commands.on_a_uniform_line]


def _spelling(case, number, variant):
    """Takes turns: a spelling of the structure's formulas, other units, and other output times."""
    if variant % 3:
        return spellings.OF_NUMBERS[variant % 3 - 1]
    fitting = [spelling for spelling in spellings.OF_FORMULAS if spelling(case)]
    # The last two fit every case, so they would crowd out those that fit only a few.
    choices = fitting[:-2] if len(fitting) > 2 and number % 4 else fitting
    return choices[number % len(choices)]


def judge(number, variant, with_commands=True):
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
    if with_commands:
        found |= _COMPARISONS[number % len(_COMPARISONS)](structure, seed)
    for name, verdict in found.items():
        yield label, name, verdict
