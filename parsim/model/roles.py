"""The roles that an expression can have in a case.

`Case.formulas` is the one list of a case's expressions. Code that needs some of them asks for them
by role, so that it cannot overlook the expressions of a feature that was added after it.
"""

import enum


class Role(enum.Flag):
    """What an expression is for. Roles are combined with `|`, and left out with `& ~`."""

    REACTION = enum.auto()
    COEFFICIENT = enum.auto()  # a diffusivity, a motility or a component of a velocity
    NOISE = enum.auto()
    WALL = enum.auto()  # what walls add to the rate of the cells beside them
    BALANCE = enum.auto()  # any term in the equation of a steady species
    EVENT_CONDITION = enum.auto()
    EVENT_CHANGE = enum.auto()  # the density that an event assigns
    TRACKED = enum.auto()  # an entry of [output.track]
    ARRIVAL = enum.auto()  # an entry of [output.arrival]
    OBSERVED = enum.auto()  # what a fit reads, to compare it with data
    INITIAL = enum.auto()
    HABITAT = enum.auto()
    NEW_INFECTIONS = enum.auto()

    # The terms of the equations that a scheme steps.
    STEPPED = REACTION | COEFFICIENT | NOISE | WALL
    EVENT = EVENT_CONDITION | EVENT_CHANGE
    OUTPUT = TRACKED | ARRIVAL | OBSERVED
    # Everything that decides how the densities change.
    DYNAMICS = STEPPED | BALANCE | EVENT
    # Everything that a run evaluates after its start.
    RUN = DYNAMICS | OUTPUT
    ALL = RUN | INITIAL | HABITAT | NEW_INFECTIONS
