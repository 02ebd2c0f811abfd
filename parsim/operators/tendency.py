"""Everything that schemes treat explicitly: reaction, transport and noise."""

from collections.abc import Sequence

from sympy import Expr

from parsim.case import symbols as sym
from parsim.case.model import Array
from parsim.grid.landscape import Landscape
from parsim.kernels.pointwise import Pointwise
from parsim.operators.neighbourhood import Neighbourhoods
from parsim.operators.noise import Noise
from parsim.operators.transport import SIGNED, Transport


class Tendency:
    def __init__(self, landscape: Landscape, start: Array, reactions: Sequence[Expr]) -> None:
        species = landscape.case.species
        self._landscape = landscape
        self._neighbourhoods = Neighbourhoods(landscape, start)
        self.noise = Noise(landscape) if any(each.noise != 0 for each in species) else None
        self.transport = Transport(landscape) if any(each.velocity for each in species) else None
        forcing = self.noise.symbols if self.noise else {}
        self.reactions = [
            landscape.where_live(sym.without_old(reaction) + forcing.get(i, 0))
            for i, reaction in enumerate(reactions)
        ]
        self._reaction = Pointwise(self.reactions, landscape.inputs)
        self._limited = [False] * len(species)
        self._dt, self._undrawn = 0.0, -1

    def begin_step(self, dt: float, step: int, peaks: Array) -> None:
        """`peaks` holds (-min, max) of each species."""
        self._dt, self._undrawn = dt, step
        if self.transport:
            self.transport.courant_rate = 0.0
            wanted = self._landscape.case.method.positivity
            self._limited = [wanted and dip <= SIGNED * top for dip, top in peaks]

    def __call__(self, u: Array, t: float, rate: Array) -> None:
        self._neighbourhoods.update(u, t)
        if self.noise and self._undrawn >= 0:
            self.noise.draw(u, t, self._dt, self._undrawn)
            self._undrawn = -1
        self._reaction(u, t, rate)
        if self.transport:
            self.transport.add_to(rate, u, t, self._dt, self._limited)
            if self._landscape.live is not None:
                rate *= self._landscape.live
