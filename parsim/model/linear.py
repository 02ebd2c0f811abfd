"""The linear algebra of a case: tests of its diffusion matrices, and reactions split as A·u + b.

The split is what the scheme "semi-implicit" needs.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.model import laplacian
from parsim.model.case import Case

# Rounding moves a repeated eigenvalue by about the square root of the machine precision.
_EIGENVALUE_ROUNDING = 1e-7


def ill_posed(matrices: Array) -> str:
    """Says why one of these diffusion matrices [..., n, n] amplifies short waves, if one does."""
    if not np.isfinite(matrices).all():
        return "it is not finite"
    if matrices.shape[-1] == 1:
        lowest = matrices.min(initial=0)
        return f"it is negative ({lowest:g})" if lowest < 0 else ""
    values = np.linalg.eigvals(matrices)
    slack = _EIGENVALUE_ROUNDING * np.abs(matrices).max(initial=0)
    bad = values[(values.real < -slack) | ((values.real <= 0) & (abs(values.imag) > slack))]
    if not bad.size:
        return ""
    shown = bad[0] if bad[0].imag else bad[0].real
    return f"the matrix has the eigenvalue {shown:.4g}, whose real part is not positive"


def longest_euler_step(case: Case, eigenvalues: np.ndarray) -> float:
    """Returns the largest dt at which explicit Euler steps are stable for diffusion.

    That is |1 - dt·λ·d| ≤ 1, for every decay rate λ of the Laplacian and these eigenvalues d of D.
    """
    active = eigenvalues[abs(eigenvalues) > _EIGENVALUE_ROUNDING * abs(eigenvalues).max()]
    limit = np.min(2 * active.real / abs(active) ** 2, initial=math.inf)
    return float(limit) / laplacian.spectral_radius(case)


class LinearReactions(NamedTuple):
    """The reactions as f_i = Σ_j matrix[i, j]·u_j + sources[i]. Entries that are 0 are left out."""

    matrix: dict[tuple[int, int], Expr]
    sources: list[Expr]


@functools.lru_cache(256)
def _split(written: Expr) -> tuple[dict[int, Expr], Expr, list[int]]:
    """Returns one reaction's coefficients by species, its source, and any species that offend.

    A species offends if the reaction is not linear in it outside old(...).
    """
    frozen = {term: sympy.Dummy() for term in written.atoms(sym.Old)}
    thawed = {dummy: sym.without_old(term) for term, dummy in frozen.items()}
    reaction = written.xreplace(frozen)
    unknowns = list(map(sym.species, sym.indices([reaction], sym.Density)))
    row = {u.index: reaction.diff(u) for u in unknowns}
    must_be_known = [*row.values(), *reaction.atoms(sym.Stepwise, sym.Nonlocal)]
    must_be_known += [term.args[0] for term in reaction.atoms(sym.Where)]
    return (
        {j: entry.xreplace(thawed) for j, entry in row.items() if entry != 0},
        reaction.xreplace(dict.fromkeys(unknowns, sympy.S.Zero)).xreplace(thawed),
        sym.indices(must_be_known, sym.Density),
    )


def linear_reactions(case: Case) -> LinearReactions:
    """Takes what stands inside old(...) as known, and refuses what is not linear in the rest."""
    matrix: dict[tuple[int, int], Expr] = {}
    sources = []
    for i, species in enumerate(case.species):
        row, source, offenders = _split(species.reaction)
        if offenders:
            name = case.names[offenders[0]]
            raise case.error(
                f"species.{species.name}.reaction",
                f'"{case.scheme.name}" needs a reaction that is linear outside old(...), and this '
                f"is not linear in {name}. Take a factor from the previous step, as in "
                f'{name}*old({name}), or use "imex-euler".',
            )
        matrix |= {(i, j): entry for j, entry in row.items()}
        sources.append(source + species.shear + species.wall_source)
    return LinearReactions(matrix, sources)
