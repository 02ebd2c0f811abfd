"""This module compiles kernels with Numba, and caches them so that a machine compiles each once.

Numba cannot cache code that comes from `exec`, so generated source goes to a file named by its
hash. Two things rely on undocumented parts of Numba: the promise that arrays do not overlap, and a
store that is safe when many ranks write at once. If those parts change, kernels fall back to plain
`numba.njit`, with a warning.
"""

import atexit
import functools
import hashlib
import importlib.util
import os
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

from parsim.kernels import checked, pruning
from parsim.kernels.store import KernelStore, publish

Kernel = Callable[..., Any]
_PACKAGE = Path(__file__).parents[1]
_HELPER_IMPORT = re.compile(r"(?m)^from parsim\.((?:kernels|operators)[\w.]*) import ([\w, ]*)")
_HEAD = (
    "import math\nimport numpy as np\n"
    "from parsim.kernels.cache import compiled, compiled_in_place, compiled_part\n"
    "from parsim.kernels.counts import binomial_count, poisson_count\n"
    "from parsim.kernels.scalars import *\n\n"
)
_PUBLIC_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "boundscheck": checked.ENABLED,
    # This allows fused multiply-adds only. Full fastmath would let LLVM drop the handling of NaN.
    "fastmath": {"contract"},
}
# Kernels do not allocate and are not called from C, so they need neither reference counts nor a C
# wrapper.
_INTERNAL_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
# A folder that cannot take a file of about one kernel's size is treated as full.
_PROBE_BYTES = 1 << 16
_GENERATED = "parsim_kernel_"


@functools.cache
def folder() -> Path:
    """Returns the cache's folder, or a temporary one if that cannot be written to."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    path = Path(os.environ.get("PARSIM_CACHE_DIR") or Path(home, "parsim"))
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
            probe.write(bytes(_PROBE_BYTES))
    except OSError:
        path = Path(tempfile.mkdtemp(prefix="parsim-cache-"))
        atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


@functools.cache
def _helper_files(path: Path) -> frozenset[Path]:
    """Returns the files of `kernels` and `operators` that a file imports, even indirectly."""
    found: set[Path] = set()
    for module, names in _HELPER_IMPORT.findall(path.read_text(encoding="utf-8")):
        base = _PACKAGE.joinpath(*module.split("."))
        files = [base / f"{name}.py" for name in names.split(", ")]
        for file in filter(Path.is_file, [base.with_suffix(".py"), *files]):
            found |= {file, *_helper_files(file)}
    return frozenset(found)


@functools.cache
def _version(path: Path) -> str:
    """Returns a hash that changes whenever a kernel's file or one of its helpers' files does.

    A generated file is left out of the hash, because its name already follows from its text.
    """
    own = set() if path.name.startswith(_GENERATED) else {path}
    texts = map(Path.read_bytes, sorted(_helper_files(path) | own))
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]


@functools.cache
def _version_folder(version: str) -> str:
    path = folder() / "numba" / version
    pruning.note_use(path)
    return str(path)


def compiled(function: Callable[..., Any]) -> Kernel:
    """Compiles a kernel, and caches it on disk.

    The kernel may not allocate, or write to memory that it also reads under another name.
    """
    kernel = _compile(function, distinct_arrays=True)
    return checked.OverlapGuard(kernel) if checked.ENABLED else kernel


def compiled_in_place(function: Callable[..., Any]) -> Kernel:
    """Compiles a kernel whose output may be its input.

    Its own loops will not vectorise, so it should call other kernels for them.
    """
    return _compile(function, distinct_arrays=False)


def compiled_sums(function: Callable[..., Any]) -> Kernel:
    """Compiles a kernel that adds numbers up, and lets LLVM reorder the sum to vectorise it."""
    return _compile(function, distinct_arrays=False, fastmath={"contract", "reassoc"})


def compiled_part(function: Callable[..., Any]) -> Kernel:
    """Compiles a function that only kernels call. It is cached as a part of its caller."""
    options = _part_options() if _internals_work() else {}
    kernel: Kernel = numba.njit(**_PUBLIC_OPTIONS, **options)(function)
    return kernel


def compiled_inline(function: Callable[..., Any]) -> Kernel:
    """Compiles a small function whose body is copied into each kernel that calls it."""
    options = {"no_cfunc_wrapper": True} if _internals_work() else {}
    kernel: Kernel = numba.njit(forceinline=True, **_PUBLIC_OPTIONS, **options)(function)
    return kernel


def _compile(function: Callable[..., Any], distinct_arrays: bool, **overrides: Any) -> Kernel:
    options = _PUBLIC_OPTIONS | overrides
    if _internals_work():
        return _compile_with_internals(function, distinct_arrays, options)
    kernel: Kernel = numba.njit(**options)(function)
    return kernel


@functools.cache
def _internals_work() -> bool:
    """Tests whether the undocumented parts of Numba that this module uses still behave.

    The test compiles a tiny kernel. A pass is noted on disk, so it is paid once for each release of
    Numba. After a failure, kernels are compiled through the documented interface alone. They give
    the same answers, but are slower, and each run compiles them anew.
    """
    passed = Path(_version_folder(_version(Path(__file__))), f"works-with-{numba.__version__}")
    if passed.exists():
        return True
    try:
        numba.njit(**_PUBLIC_OPTIONS, **_part_options())(_trial).compile((numba.float64,))
        for _ in ("saved", "loaded"):
            if _compile_with_internals(_trial, True, _PUBLIC_OPTIONS)(1.5) != _trial(1.5):
                raise ArithmeticError("a test kernel gave a wrong result")
    except Exception as error:  # There is no telling what a changed interface will raise.
        warnings.warn(
            f"parsim cannot cache or fully optimise its kernels with Numba {numba.__version__} "
            f"({error!r}). Results are unaffected, but runs are slower. Try an older Numba.",
            RuntimeWarning,
            stacklevel=1,
        )
        return False
    with suppress(OSError):
        passed.parent.mkdir(parents=True, exist_ok=True)
        passed.touch()
    return True


def _trial(x: float) -> float:
    return 2 * x


def _part_options() -> dict[str, Any]:
    return {**_INTERNAL_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": _noalias_compiler()}


@functools.cache
def _noalias_compiler() -> type:
    """Returns a compiler that tells LLVM that a function's arguments do not overlap.

    Without that promise, loops over many arrays stay scalar.
    """
    from numba.core.compiler import Compiler

    class NoAliasCompiler(Compiler):
        def define_pipelines(self) -> Any:
            self.state.flags.noalias = True
            return super().define_pipelines()

    return NoAliasCompiler


def _compile_with_internals(
    function: Callable[..., Any], distinct_arrays: bool, options: dict[str, Any]
) -> Kernel:
    """Makes a kernel that Numba saves to a `KernelStore` in place of its own index."""
    version = _version(Path(function.__code__.co_filename))
    if checked.ENABLED:
        version += "-checked"
    if distinct_arrays:
        options = options | {"pipeline_class": _noalias_compiler()}
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _version_folder(version)
    try:
        kernel = numba.njit(cache=True, **options, **_INTERNAL_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous
    module, compile_or_load = function.__module__, kernel.compile
    del kernel._cache._cache_file  # This fails, as it should, if Numba has renamed its index.
    store = kernel._cache._cache_file = KernelStore(
        Path(kernel._cache.cache_path), f"{module}.{function.__name__}", folder() / f"{module}.lock"
    )

    def compile_once(signature: Any) -> Any:
        with store.compiling:
            try:
                return compile_or_load(signature)
            except OSError:  # The kernel was compiled, but its folder could not be made.
                return compile_or_load(signature)

    kernel.compile = compile_once
    return kernel


@functools.cache
def load(body: str) -> ModuleType:
    """Returns a module made of the generated functions in `body` and the helpers of `scalars`."""
    source = _HEAD + body
    name = _GENERATED + hashlib.sha256(source.encode()).hexdigest()[:24]
    path = folder() / f"{name}.py"
    if not path.exists() or path.read_bytes() != source.encode():
        publish(path, source.encode())
        pruning.prune(folder())
    pruning.note_use(path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
