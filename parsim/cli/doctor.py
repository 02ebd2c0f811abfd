"""This module holds `parsim doctor`, which shows what is installed and what each gap costs."""

import argparse
import importlib
import os
import platform
import shutil
from collections.abc import Callable

import parsim
from parsim import versions
from parsim.cli import options


def register(commands: options.Commands) -> None:
    options.command(
        commands, "doctor", _doctor, "Show what is installed and what is missing.", parallel=True
    )


def _version(module: str) -> Callable[[], str]:
    return lambda: str(importlib.import_module(module).__version__)


def _program(*names: str) -> Callable[[], str]:
    def find() -> str:
        for name in names:
            if path := shutil.which(name):
                return path
        raise OSError("not on PATH")

    return find


def _mpi() -> str:
    from parsim.simulation.launching.ranks import world

    size = world().size
    from mpi4py import MPI

    library = MPI.Get_library_version().strip("\0").replace(",", "\n").splitlines()[0]
    return f"{_version('mpi4py')()} on {library}, {size} rank(s) now"


def _parallel_hdf5() -> str:
    from parsim.storage import hdf5

    if not hdf5.is_parallel():
        raise OSError("h5py is serial")
    return "through MPI-IO"


def _petsc() -> str:
    from parsim.solvers.petsc_setup import library

    if (petsc := library()) is None:
        raise OSError("not installed")
    multigrid = "hypre" if petsc.Sys.hasExternalPackage("hypre") else "gamg"
    return f"{'.'.join(map(str, petsc.Sys.getVersion()))}, multigrid by {multigrid}"


def _slepc() -> str:
    from parsim.analysis.spatial.problem import libraries

    return ".".join(map(str, libraries()[1].Sys.getVersion()))


def _cache() -> str:
    from parsim.kernels.cache import folder

    return str(folder())


_AGAIN = "Run `make setup`, or install parsim again."
_NO_RUNS = "Nothing can run; check, analyse and plot still work."
# Each part has a name, a function that probes it, whether runs need it, and what its absence costs.
_PARTS: list[tuple[str, Callable[[], str], bool, str]] = [
    ("numpy", _version("numpy"), True, "Nothing works. Reinstall parsim."),
    ("sympy", _version("sympy"), True, "Nothing works. Reinstall parsim."),
    ("numba", _version("numba"), True, f"{_NO_RUNS} pip install numba"),
    ("ducc0", _version("ducc0"), True, f"{_NO_RUNS} pip install ducc0"),
    ("mpi4py", _mpi, True, f"{_NO_RUNS} Install an MPI library, then pip install mpi4py"),
    (
        "mpi4py-fft",
        _version("mpi4py_fft"),
        True,
        f"{_NO_RUNS} Install FFTW, then pip install mpi4py-fft",
    ),
    ("h5py", _version("h5py"), True, "Nothing can be saved or read. pip install h5py"),
    (
        "parallel HDF5",
        _parallel_hdf5,
        False,
        "Ranks write in turn: the same files, slower on many ranks.",
    ),
    (
        "petsc4py",
        _petsc,
        False,
        "No IMEX or exponential schemes with habitats, varying diffusivity or Garvie's corners; "
        "the default scheme needs none. pip install petsc petsc4py",
    ),
    ("slepc4py", _slepc, False, "No `invasion` or `steady`. pip install slepc slepc4py"),
    ("mpirun", _program("mpirun", "mpiexec"), False, "One rank only, unless srun launches them."),
    ("xarray", _version("xarray"), False, "No parsim.open. pip install xarray"),
    ("matplotlib", _version("matplotlib"), False, "No plots. pip install matplotlib"),
    ("rasterio", _version("rasterio"), False, f"No GeoTIFF, in or out. {_AGAIN}"),
    ("netCDF4", _version("netCDF4"), False, f"No classic netCDF in, and no netCDF out. {_AGAIN}"),
    ("pyproj", _version("pyproj"), False, f"No map with a coordinate system. {_AGAIN}"),
    ("pyogrio", _version("pyogrio"), False, f"No GeoPackage or shapefile. {_AGAIN}"),
    ("shapely", _version("shapely"), False, f"No polygons. {_AGAIN}"),
    ("openpyxl", _version("openpyxl"), False, f"No .xlsx workbook. {_AGAIN}"),
    ("ffmpeg", _program("ffmpeg"), False, "Movies are GIF only, not MP4."),
    (
        "sbatch",
        _program("sbatch"),
        False,
        "parsim submit can only print its script, with --dry-run.",
    ),
    ("kernel cache", _cache, False, "Every run compiles again. Set PARSIM_CACHE_DIR."),
]


def _doctor(given: argparse.Namespace) -> int:
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # This probes the build that mpirun gets.
    print(
        f"parsim {parsim.__version__} on Python {platform.python_version()}, {platform.machine()}"
    )
    can_run = True
    for name, probe, needed, cost in _PARTS:
        try:
            print(f"found    {name:<14} {probe()}")
        except Exception as error:  # A broken installation can raise anything.
            print(f"missing  {name:<14} ({str(error).strip().partition(chr(10))[0]}) {cost}")
            can_run &= not needed
    for problem in versions.outdated():
        print(f"too old  {problem}")
    return 0 if can_run else 1
