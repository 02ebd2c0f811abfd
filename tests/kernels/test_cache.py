"""Kernels still run when the undocumented parts of Numba change."""

import sys

import pytest
from helpers import finish, launch

PROGRAM = """
import numba.core.caching, numba.core.compiler, numpy as np
{change}
from parsim.kernels import cache
source = (
    "@compiled_part\\ndef part(a):\\n    return larger(a[0], a[1])\\n"
    "@compiled\\ndef kernel(a):\\n    return a[0] + part(a)\\n"
)
print(cache.load(source).kernel(np.array([3.0, 4.0])))
"""
CHANGES = {
    "the index is renamed": """
numba.core.caching.Cache._cache_file = property(
    lambda self: self._index, lambda self, index: setattr(self, "_index", index)
)""",
    "the index gains an argument": """
numba.core.caching.Cache._load_overload = lambda self, sig, _: self._cache_file.load(sig, 1)""",
    "the compiler moves": "import numba.core.ccallback\ndel numba.core.compiler.Compiler",
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_in_numba_costs_speed_and_not_the_run(change):
    program = PROGRAM.format(change=CHANGES[change])
    result = finish(launch([sys.executable, "-c", program], PARSIM_CACHE_DIR="cache"))
    assert result.stdout == "7.0\n"
    assert result.stderr.count("runs are slower") == 1
