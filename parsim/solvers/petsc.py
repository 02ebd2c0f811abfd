"""Solves with any diffusion operator, by PETSc's Krylov methods on the assembled matrix.

This serves what transforms cannot: habitats, diffusivities that vary, and mixed walls.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from parsim.array_types import Array
from parsim.errors import RunError
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.model import laplacian
from parsim.model.case import Case
from parsim.operators.diffusion.coefficients import Diffusion
from parsim.parallel.needs import Fields, Needs
from parsim.schemes.base import Treatment
from parsim.solvers import krylov, petsc_setup
from parsim.solvers.assembly import Assembler
from parsim.solvers.base import GridSolver, PhiTerm, iterative_error_share
from parsim.solvers.petsc_setup import LinearSystem
from parsim.solvers.reaction import ImplicitReaction

# The matrices and preconditioners of so many step sizes are kept.
_KEPT_SYSTEMS = 4
# The shift of the shift-and-invert Arnoldi method, as a share of the step.
_SHIFT = 0.1
# An exponential that needs more basis vectors than this counts as not converging.
_MOST_KRYLOV_VECTORS = 80
# The highest φ-function that any scheme uses.
_MOST_PHI = 6
# PETSc's code KSP_DIVERGED_NANORINF.
_DIVERGED_NAN = -9
# Rounding keeps the exponential from converging more closely than this.
_TIGHTEST_EXPONENTIAL = 1e-13


class PetscSolver(GridSolver):
    """Solves (M + γK)x = M·b, with the matrices of `Assembler`.

    The system is symmetric for one species without a motility. A solve starts from the guess, and a
    preconditioner depends on its matrix alone. So there is no hidden state, and a restart repeats
    an unbroken run exactly.
    """

    name = "petsc"

    @classmethod
    def needs(cls, case: Case, group: tuple[int, ...]) -> Iterator[Needs]:
        """Declares the arrays.

        Those in PETSc are estimated, at 12 bytes for an entry and its index.
        """
        n, links = len(group), case.method.laplacian_order * case.domain.ndim
        systems = (1 if case.time.dt else _KEPT_SYSTEMS) + case.scheme.implicit_reactions
        yield {
            "vectors": Fields(3 * n),
            "masses and numbering": Fields(4 + n),
            "matrices": Fields(2 + systems, filled=1.5 * (links + 2) * n * n),
            "Krylov vectors": Fields(n, filled=3 if n == 1 else 33),
        }
        yield from Diffusion.needs(case, group)
        if case.scheme.diffusion is Treatment.EXPONENTIAL:
            yield cls.evolve_needs(group)
            yield {"Arnoldi basis": Fields(n * _MOST_KRYLOV_VECTORS, filled=0.35)}

    def __init__(self, landscape: Landscape, group: tuple[int, ...], start: Array) -> None:
        super().__init__(landscape, group)
        self._case = case = landscape.case
        self._petsc = petsc = petsc_setup.library()
        self.error_share = iterative_error_share(case)
        self._diffusion = Diffusion(landscape, group)
        self._diffusion.update(0.0, start)
        self.largest_diffusivity = self._diffusion.largest(group)
        self._assembler = Assembler(self._diffusion)
        self._source = self._assembler.source()
        self._symmetric = len(group) == 1 and case.species[group[0]].motility == 0
        members, size = len(group), len(group) * self.block.size
        self._stiffness = petsc.Mat().createAIJ(
            ((size, None), (size, None)), members, csr=self._csr(), comm=self.block.comm
        )
        self._mass = np.repeat(self._assembler.mass, members)
        self._live_mass = (
            self._mass
            if landscape.live is None
            else self._mass * np.repeat(landscape.live, members)
        )
        self._b, self._x, self._diagonal = self.block.allocate(
            next(self.needs(case, group))["vectors"]
        ).reshape(3, size)
        self._vectors = [
            petsc.Vec().createWithArray(array, (size, None), members, self.block.comm)
            for array in (self._b, self._x, self._diagonal)
        ]
        self._systems: dict[float, LinearSystem] = {}
        self.solves = self.iterations = self.setups = 0
        self._method = ""
        self.block.cleanup.callback(self._destroy)
        with self._reporting():
            petsc_setup.new_ksp(case, self._stiffness, self._symmetric, multigrid=False).destroy()

    def _csr(self) -> tuple[np.ndarray, np.ndarray, Array]:
        rows, integer = self._assembler.rows(), self._petsc.IntType
        return rows.indptr.astype(integer), rows.indices.astype(integer), rows.data

    def _destroy(self) -> None:
        parts = [part for system in self._systems.values() for part in vars(system).values()]
        for part in (*parts, *self._vectors, self._stiffness):
            if part is not None:
                part.destroy()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        """Turns an error of PETSc's into a message about the options that may have caused it."""
        try:
            yield
        except self._petsc.Error as error:
            cause = str(error).strip().splitlines()[-1].partition("] ")[2]
            raise self._case.error(
                "method.petsc_options", f"PETSc refused: {cause}. Check this key and PETSC_OPTIONS."
            ) from None

    def freeze(self, t: float, u: Array) -> None:
        if not self._diffusion.changes:
            return
        with self.block.timer("solve"):
            self._diffusion.update(t, u)
            self.largest_diffusivity = self._diffusion.largest(self.group)
            self._source = self._assembler.source()
            self._stiffness.setValuesCSR(*self._csr())
            self._stiffness.assemble()
            # Keep one matrix for its storage, under a step size that nothing asks for.
            if self._systems:
                self._systems = {-1.0: self._systems.popitem()[1]}

    def _system(self, gamma: float) -> LinearSystem:
        """Returns the system for this γ. A new one takes the storage of the least recently used."""
        system = self._systems.pop(gamma, None)
        if system is None:
            if len(self._systems) >= (1 if self._diffusion.changes else _KEPT_SYSTEMS):
                system = self._systems.pop(next(iter(self._systems)))
                system.ksp.destroy()
            else:
                system = LinearSystem(self._stiffness.duplicate())
            self._fill(system, gamma)
        self._systems[gamma] = system  # last in the dict is last used
        return system

    def _fill(self, system: LinearSystem, gamma: float) -> None:
        """Makes the system M + γK, with a new solver for it."""
        same_pattern = self._petsc.Mat.Structure.SAME_NONZERO_PATTERN
        self._stiffness.copy(system.matrix, same_pattern)
        system.matrix.scale(gamma)
        with self._vectors[2] as diagonal:
            diagonal[:] = self._mass
        system.matrix.setDiagonal(self._vectors[2], self._petsc.InsertMode.ADD_VALUES)
        if system.reacting is not None:
            system.matrix.copy(system.reacting, same_pattern)
        if system.diagonal is not None:
            system.matrix.getDiagonal(system.diagonal)
        condition = gamma * self.largest_diffusivity * laplacian.spectral_radius(self._case)
        rebuilt = self._diffusion.changes
        limit = petsc_setup.MULTIGRID_ABOVE_IF_REBUILT if rebuilt else petsc_setup.MULTIGRID_ABOVE
        system.ksp = petsc_setup.new_ksp(
            self._case, system.matrix, self._symmetric, condition > limit
        )
        self._method = f"{system.ksp.getType()} with {system.ksp.getPC().getType()}"
        self.setups += 1

    def _weigh(self) -> None:
        """Multiplies the right side `_b` by M, and clears it where cells are not live."""
        # Writing through a vector tells PETSc that its cached norms are stale.
        with self._vectors[0] as b:
            b *= self._live_mass

    def _mask_guess(self) -> None:
        """Clears the guess `_x` where cells are not live."""
        with self._vectors[1] as x:
            if self.landscape.live is not None:
                x *= self._live_mass > 0

    def _run(self, ksp: Any) -> None:
        ksp.solve(*self._vectors[:2])
        self.solves += 1
        self.iterations += ksp.getIterationNumber()
        reason = ksp.getConvergedReason()
        if reason == _DIVERGED_NAN:
            self._x.fill(np.nan)  # the step control names the species that blew up
        elif reason <= 0:
            raise RunError(
                f"PETSc's {self._method} did not converge for {self._names}: "
                f"{petsc_setup.reason_name(reason)} after {ksp.getIterationNumber()} iterations. "
                "Use a smaller time.dt, or change method.petsc_options or method.tolerance."
            )

    @property
    def _names(self) -> str:
        return ", ".join(self._case.names[i] for i in self.group)

    def _by_member(self, interlaced: Array) -> Array:
        """Returns a view by [member, cell] of a vector that is stored by [cell, member]."""
        return interlaced.reshape(-1, len(self.group)).T

    def solve(
        self,
        gamma: float,
        state: Array,
        guess: Array | None,
        density: bool = True,
        growth: Array | None = None,
    ) -> None:
        """Solves (I - γL)x = b, or (I - γa - γL)x = b if one species has the rate `growth` a.

        In the second case the guess may be None, which stands for the result of the growth alone.
        """
        with self.block.timer("solve"), self._reporting():
            system = self._system(gamma)
            if density and self._source is not None:
                state[list(self.group)] += gamma * self._source
            if growth is None:
                self.to_modes(state, self._by_member(self._b), density)
                self._weigh()
            else:
                self._reaction.pose(system, gamma, growth, state[self.group[0]])
            if guess is not None:
                self.to_modes(guess, self._by_member(self._x), density)
                self._mask_guess()
            self._run(system.ksp)
            self.from_modes(self._by_member(self._x), state, density)

    @cached_property
    def _reaction(self) -> ImplicitReaction:
        masses = self._mass, self._live_mass
        return ImplicitReaction(
            self.landscape, self._diffusion, self._levels[0], masses, self._vectors
        )

    def from_modes(self, modes: Array, state: Array, density: bool) -> None:
        if self.landscape.live is not None:
            modes *= self.landscape.live
        super().from_modes(modes, state, density)
        if self.landscape.inside is not None and any(self._levels):
            for i in self.group:
                state[i] *= self.landscape.inside

    @cached_property
    def _arnoldi(self) -> krylov.Arnoldi:
        return krylov.Arnoldi(self.block, self._b.size + _MOST_PHI, _MOST_KRYLOV_VECTORS)

    @cached_property
    def _sources(self) -> Array:
        return np.empty((1 + _MOST_PHI, len(self.group), self.block.size))

    def phi_sum(self, tau: float, terms: Sequence[PhiTerm], out: Array, density: bool) -> None:
        """Finds Σ φ_k(τL)·b_k as one exponential of a larger matrix (Al-Mohy and Higham, 2011).

        The sum is the head of exp(A)·(b_0, e_1), where A = [[τL, (b_1 … b_p)], [0, J]] and J shifts
        a vector down one place. The tail of each such vector lives on rank 0.
        """
        block, arnoldi, size = self.block, self._arnoldi, self._b.size
        if density and self._source is not None:
            terms = [*terms, ((0.0, tau), self._source)]
        sources = self._sources[: max(len(weights) for weights, _ in terms)]
        for k, source in enumerate(sources):
            arrays.combine(
                source, [(weights[k] if k < len(weights) else 0.0, v) for weights, v in terms]
            )
            if self.landscape.live is not None:
                source *= self.landscape.live
        norms = [arnoldi.norm(source.reshape(-1)) for source in sources]
        scale, order = float(np.max(norms[1:], initial=0.0)), len(sources) - 1
        length = float(np.hypot(norms[0], scale))
        if not 0 < length < np.inf:
            out.fill(0.0 if length == 0 else np.nan)
            return
        tail_resolvent = np.linalg.inv(np.eye(order) - _SHIFT * np.eye(order, k=-1))
        root = block.comm.rank == 0

        def resolvent(given: Array, result: Array) -> None:
            tail = tail_resolvent @ block.global_sum(given[size : size + order].copy())
            head = result[:size].reshape(out.shape)
            forcing = zip(_SHIFT * tail / (scale or 1.0), sources[1:], strict=True)
            arrays.combine(head, [(1.0, given[:size]), *forcing])
            self._by_member(self._b)[:] = self._by_member(self._x)[:] = head
            self._weigh()
            self._mask_guess()
            self._run(system.ksp)
            head[:] = self._by_member(self._x)
            result[size:] = 0.0
            result[size : size + order] = tail * root

        with block.timer("solve"), self._reporting():
            system = self._system(_SHIFT * tau)
            first = arnoldi.basis[0]
            first[size:] = 0.0
            np.divide(sources[0].reshape(-1), length, out=first[:size])
            first[size] = root * scale / length
            result = krylov.exponential(
                arnoldi, resolvent, _SHIFT, max(self._case.method.tolerance, _TIGHTEST_EXPONENTIAL)
            )
        if result is None:
            raise RunError(
                f"The exponential of the diffusion of {self._names} did not converge. Use a "
                'smaller time.dt, a larger method.tolerance, or the scheme "imex3".'
            )
        np.multiply(result[:size], length, out=out.reshape(-1))

    def warnings(self) -> list[str]:
        return [
            f"method.petsc_options: {flag} has no effect: PETSc's {self._method} did not read it. "
            "Check its spelling, and the method that it belongs to."
            for flag in (petsc_setup.unused_options(self._case) if self.solves else [])
        ]

    def report(self) -> str:
        if not self.solves:
            return ""
        return (
            f"PETSc for {self._names}: {self._method}, {self.solves} solves, "
            f"{self.iterations / self.solves:.1f} iterations each, {self.setups} set-ups"
        )
