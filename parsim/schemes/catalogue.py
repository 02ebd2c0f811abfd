"""This module lists every scheme. To add one of a family that exists, add its record here."""

import math
from types import MappingProxyType

from parsim.schemes.base import Scheme
from parsim.schemes.euler import ExplicitEuler, SemiImplicitEuler
from parsim.schemes.explicit import ExplicitPair, Rock4
from parsim.schemes.exponential import ExponentialAdams, ExponentialRungeKutta, ExponentialStage
from parsim.schemes.imex import ImexPair
from parsim.schemes.rosenbrock import RosenbrockW

_ALPHA = 0.24169426078820838  # This root makes SSP3(4,3,3) L-stable.
_BETA, _ETA = _ALPHA / 4, (1 - 2 * _ALPHA) / 4

_GAMMA = 0.43586652150845900  # This diagonal entry makes ROS34PW2 L-stable.

_FOURTH_ORDER_RESULT = ExponentialStage(
    0, 1.0, 1.0, {0: (0, 1, -3, 4), 1: (0, 0, 2, -4), 2: (0, 0, 2, -4), 3: (0, 0, -1, 4)}
)
# The error is estimated by that result's difference from the exponential trapezoid rule on the same
# stages.
_FOURTH_ORDER_ERROR = {0: (0, 0, -2, 4), 1: (0, 0, 2, -4), 2: (0, 0, 2, -4), 3: (0, 0, -2, 4)}

_RECORDS: tuple[Scheme, ...] = (
    # Its two stages differ only in N, so a third shows the error in L. The two estimates stay
    # apart: in a sum they would cancel wherever growth balances diffusion.
    ImexPair(
        name="imex",
        order=2,
        summary="H-DIRK2(2,2,2), as in Bürger et al.",
        keeps_positive=True,
        carries_noise=True,
        rings_above=1.0,
        explicit=((), (1,), (0, 0)),
        implicit=((0.5,), (0, 0.5), (0.5, 0, 0.5)),
        weights=(0.5, 0.5, 0),
        embedded=((1, 0, 0), (1.5, 0.5, -1)),
        embedded_order=1,
    ),
    # The explicit part is strongly stability preserving, so it keeps the limiter's positivity.
    ImexPair(
        name="imex3",
        order=3,
        summary="SSP3(4,3,3) of Pareschi and Russo; L-stable",
        keeps_positive=True,
        rings_above=1 / 64,
        stability_limit=2.5,
        explicit=((), (0,), (0, 1), (0, 0.25, 0.25)),
        implicit=(
            (_ALPHA,),
            (-_ALPHA, _ALPHA),
            (0, 1 - _ALPHA, _ALPHA),
            (_BETA, _ETA, 0.5 - _ALPHA - _BETA - _ETA, _ALPHA),
        ),
        weights=(0, 1 / 6, 1 / 6, 2 / 3),
        embedded=((0, 0.5, 0.5, 0),),
        embedded_order=2,
    ),
    ImexPair(
        name="imex-euler",
        order=1,
        summary="Garvie's Scheme 2",
        keeps_positive=True,
        carries_noise=True,
        explicit=((), (1,), (0, 0)),
        implicit=((1,), (0, 1), (1, 0, 1)),
        weights=(1, 0, 0),
        embedded=((0.5, 0.5, 0), (0.5, 0, 0.5)),
        embedded_order=1,
    ),
    SemiImplicitEuler(
        name="semi-implicit",
        order=1,
        summary="Garvie's Scheme 1",
        keeps_positive=True,
        carries_noise=True,
    ),
    ExplicitEuler(
        name="euler",
        order=1,
        summary="explicit; refuses a step past its diffusion limit",
        keeps_positive=True,
        carries_noise=True,
    ),
    # It averages ten Euler steps of a sixth of the length, so it is positive while they are.
    ExplicitPair(
        name="ssp4",
        order=4,
        summary="explicit SSPRK(10,4) of Ketcheson, for transport; a CFL limit of 3",
        keeps_positive=True,
        stability_limit=12.0,
        euler_share=1 / 6,
        cfl_limit=3.0,
        rows=(
            *((1 / 6,) * n for n in range(1, 5)),
            *((1 / 15,) * 5 + (1 / 6,) * n for n in range(5)),
            (1 / 10,) * 10,
        ),
        embedded=(0, 2 / 9, 0, 0, 5 / 18, 1 / 3, 0, 0, 0, 1 / 6),
    ),
    Rock4(
        name="rock4",
        order=4,
        summary="explicit and stabilised, after Abdulle; 5 to 32 stages as the stiffness needs",
        keeps_positive=True,
        rings_above=0.25,
    ),
    RosenbrockW(
        name="rosenbrock",
        order=3,
        summary="ROS34PW2 of Rang and Angermann; implicit in the reactions too, and L-stable",
        keeps_positive=True,
        rings_above=1 / 64,
        stability_limit=math.inf,
        explicit=((), (2 * _GAMMA,), (0.84457060015369423, -0.11299064236484185), (0, 0, 1)),
        implicit=(
            (_GAMMA,),
            (-2 * _GAMMA, _GAMMA),
            (-0.90338057013044082, 0.054180672388095326, _GAMMA),
            (0.24212380706095346, -1.2232505839045147, 0.54526025533510214, _GAMMA),
        ),
        weights=(0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _GAMMA),
        embedded=(0.37810903145819369, -0.096042292212423178, 0.5, _GAMMA / 2),
    ),
    ExponentialRungeKutta(
        name="etdrk4",
        order=4,
        summary="Cox and Matthews",
        stages=(
            ExponentialStage(0, 0.5, 0.5, {0: (0, 0.5)}),
            ExponentialStage(0, 0.5, 0.5, {1: (0, 0.5)}),
            ExponentialStage(1, 0.5, 1.0, {0: (0, -0.5), 2: (0, 1)}),
            _FOURTH_ORDER_RESULT,
        ),
        error=_FOURTH_ORDER_ERROR,
        embedded_order=2,
    ),
    # The inner stages take N as linear in time, not as constant.
    ExponentialRungeKutta(
        name="etd-krogstad",
        order=4,
        summary="Krogstad's variant of it, with the same number of transforms",
        stages=(
            ExponentialStage(0, 0.5, 0.5, {0: (0, 0.5, 0)}),
            ExponentialStage(0, 0.5, 0.5, {0: (0, 0.5, -1), 1: (0, 0, 1)}),
            ExponentialStage(0, 1.0, 1.0, {0: (0, 1, -2, 0), 2: (0, 0, 2, 0)}),
            _FOURTH_ORDER_RESULT,
        ),
        error=_FOURTH_ORDER_ERROR,
        embedded_order=2,
    ),
    *(
        ExponentialAdams(
            name=f"etd-adams{order}",
            order=order,
            summary="exponential Adams; one N per step, but a small stability region",
        )
        for order in (4, 5, 6)
    ),
)

# These are the schemes by name. The first is the default for a fixed step.
SCHEMES = MappingProxyType({record.name: record for record in _RECORDS})
