"""Starts PETSc, passes options to it, and chooses and configures its Krylov methods."""

import ctypes
import functools
import shlex
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from parsim.model.case import Case

# Multigrid wins once the condition number passes the first of these, or the second if it must be
# set up again at every stage. benchmarks/README.md has the measurements.
MULTIGRID_ABOVE = 150.0
MULTIGRID_ABOVE_IF_REBUILT = 800.0
MULTIGRID = ("gamg", "hypre", "ml")
# This is enough even for Gauss-Seidel, which a case may ask for.
_MOST_ITERATIONS = 20_000


@dataclass
class LinearSystem:
    """The matrix M + γK with its solver. `reacting` is a copy whose diagonal follows a reaction."""

    matrix: Any
    ksp: Any = None
    reacting: Any = None
    diagonal: Any = None


@functools.cache
def library() -> Any:
    """Returns petsc4py's PETSc module, or None if it is not installed."""
    try:
        import petsc4py
        from mpi4py import MPI

        # parsim has its own uses for signals, and its flags are not PETSc's. Each rank starts
        # PETSc by itself, since others may never need it; objects get the run's communicator.
        petsc4py.init(["parsim", "-no_signal_handler"], comm=MPI.COMM_SELF)
        from petsc4py import PETSc
    except ImportError:
        return None
    return PETSc


def insert_options(case: Case, ranks: int, cleanup: ExitStack) -> None:
    """Lays method.petsc_options over PETSC_OPTIONS until the run ends."""
    options = library().Options()
    try:
        words = shlex.split(case.method.petsc_options)
    except ValueError:
        words = ["?"]
    # GAMG's default product sums in the order that messages arrive, which would spoil restarts.
    pairs = [] if ranks == 1 or options.hasName("matptap_via") else [["matptap_via", "allatonce"]]
    for word in words:
        if word.startswith("-") and word[1:2].isalpha():
            pairs.append([word[1:], ""])
        elif pairs and not pairs[-1][1]:
            pairs[-1][1] = word
        else:
            raise case.error(
                "method.petsc_options",
                'write flags with values, as in "-ksp_type cg -pc_type sor".',
            )
    for name, value in pairs:
        if options.hasName(name):
            cleanup.callback(options.setValue, name, options.getAll().get(name) or None)
        else:
            cleanup.callback(options.delValue, name)
        options.setValue(name, value or None)


def unused_options(case: Case) -> list[str]:
    """Lists the flags of method.petsc_options that nothing has read. Call it after a solve."""
    words = shlex.split(case.method.petsc_options)
    flags = [word for word in words if word.startswith("-") and word[1:2].isalpha()]
    if not flags:
        return []
    # petsc4py before 3.19 does not wrap this, so it is taken from the library that it links.
    was_used, answer = ctypes.CDLL(library().__file__).PetscOptionsUsed, ctypes.c_int(0)
    return [
        flag
        for flag in flags
        if not was_used(None, flag[1:].encode(), ctypes.byref(answer)) and not answer.value
    ]


def new_ksp(case: Case, matrix: Any, symmetric: bool, multigrid: bool) -> Any:
    """Makes a solver: CG or GMRES, with multigrid or Jacobi. PETSc's options may replace either."""
    petsc = library()
    ksp = petsc.KSP().create(matrix.getComm())
    ksp.setOperators(matrix)
    ksp.setType("cg" if symmetric else "gmres")
    plain = "jacobi" if symmetric else "pbjacobi"
    best = "hypre" if petsc.Sys.hasExternalPackage("hypre") else "gamg"
    ksp.getPC().setType(best if multigrid else plain)
    ksp.setTolerances(rtol=case.method.tolerance, atol=1e-300, divtol=1e30, max_it=_MOST_ITERATIONS)
    ksp.getPC().setUseAmat(False)  # or GAMG would tune itself to the first reaction it meets
    ksp.setFromOptions()
    kind = ksp.getType()
    if kind != "preonly":
        ksp.setInitialGuessNonzero(True)
    if kind in ("cg", "gmres", "richardson", "bcgs") and not petsc.Options().hasName(
        "ksp_norm_type"
    ):
        ksp.setNormType(petsc.KSP.NormType.UNPRECONDITIONED)
    if kind == "richardson":
        # Without a monitor, PETSc runs every SOR sweep it is allowed and never tests the residual.
        ksp.setMonitor(lambda *progress: None)
    return ksp


def reason_name(reason: int) -> str:
    names = vars(library().KSP.ConvergedReason).items()
    return next((name for name, value in names if value == reason), str(reason))
