"""This check warns of a velocity that follows the gradient of a field with a jump.

Under the velocity χ·∇w, a density changes by the factor exp(χ·Δw/D) across a jump Δw. The grid
sees the jump as a current within two cells, whose cell Péclet number is the same at any spacing. So
the factor is wrong, and stays so as the grid is refined: it is 2.40 in place of e, for χ·Δw = D.
"""

import numpy as np
from sympy import Expr

from parsim.diagnostics.run_check import RunCheck
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.regions import slabs

# A field jumps if it changes by this share of its range within the two faces of one difference.
_JUMP = 0.4
# A range below this share of the peak is rounding error.
_EVEN = 1e-9


class TaxisCheck(RunCheck):
    """Looks at the last state. A jump in a map or in a host that cannot move is still there."""

    def end(self) -> list[str]:
        if not self._integrator.t:
            return []
        return [
            f"species.{species.name}.velocity takes the gradient of a field that jumps, so the "
            "density across the jump is wrong on any grid. Smooth the field, as in "
            "grad(average(w, radius)), or let the species gather by a motility."
            for species in self._case.species
            if any(
                self._may_jump(term.operand) and self._jumps(term)
                for term in sym.nonlocal_terms(species.velocity, sym.Gradient)
            )
        ]

    def _may_jump(self, operand: Expr) -> bool:
        """Diffusion and averages smooth a field, so that a finer grid does resolve it."""
        local = operand.xreplace(dict.fromkeys(operand.atoms(sym.Nonlocal), sym.TIME))
        smooth = set(self._case.with_balances_as_rates.diffusing)
        return (
            local.has(sym.MapValue)
            or any(switch.has(sym.Coordinate) for switch in local.atoms(sym.Stepwise))
            or not smooth.issuperset(sym.indices([local], sym.Density))
        )

    def _jumps(self, gradient: Expr) -> bool:
        landscape, integrator, block = self._landscape, self._integrator, self._block
        row = block.size // block.shape[0]
        greatest = np.full(3, -np.inf)  # of w, of -w and of the gradient's magnitude
        for rows, _ in slabs(block.region):
            cells = np.arange(rows.start * row, rows.stop * row)
            if landscape.live is not None:
                cells = cells[landscape.live[cells] > 0]
            values = landscape.values_at(cells, integrator.t, integrator.u)
            w = evaluate(gradient.operand, values)
            found = [np.max(each, initial=-np.inf) for each in (w, -w, abs(values[gradient]))]
            greatest = np.fmax(greatest, found)
        high, minus_low, slope = block.global_max(greatest)
        spread, spacing = high + minus_low, self._case.domain.spacing[int(gradient.args[1])]
        return spread > _EVEN * max(high, minus_low) and 2 * spacing * slope > _JUMP * spread
