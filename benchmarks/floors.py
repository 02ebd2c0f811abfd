"""What bounds a step on this machine: memory bandwidth, transforms, start-up, the main loop."""

import cProfile
import pstats
import subprocess
import sys
import tempfile
import time
import timeit

import problems
from ducc0 import fft
from harness import measure

import parsim
from parsim.kernels.arrays import combine, zeros

# Line transforms of a whole field, and reads or writes of one, in an eco-epidemic step in 2D.
TRANSFORM_PASSES, OTHER_TOUCHES = 14, 139


def best(action, number):
    return min(timeit.repeat(action, number=number, repeat=7)) / number


def eco_epidemic_floors(n):
    fields = zeros((21, n, n))  # as many as the model holds, to fall out of the same caches
    triples = list(fields.reshape(7, 3, -1))
    touch = best(lambda: [combine(a, [(1.0, b), (1.0, c)]) for a, b, c in triples], 2) / 21
    line = best(lambda: [fft.dct(f, type=2, axes=(1,), out=f) for f in fields], 2) / 21
    step = measure("parsim", problems.eco_epidemic(n), 10 if n < 1000 else 2).seconds
    print(
        f"{n}²: {8 * n * n / touch / 1e9:.0f} GB/s; step {1e3 * step:.1f} ms, transforms alone "
        f"{1e3 * TRANSFORM_PASSES * line:.1f} ms, other traffic alone "
        f"{1e3 * OTHER_TOUCHES * touch:.1f} ms"
    )


eco_epidemic_floors(400)
eco_epidemic_floors(2048)
fields = zeros((12, 512, 512))
both_axes = best(lambda: [fft.separable_fht(f, out=f) for f in fields], 2) / 12
print(f"Gray-Scott by ETDRK4 at 512²: its 18 transforms alone take {18e3 * both_axes:.1f} ms")

with tempfile.TemporaryDirectory() as folder:
    starts = []
    for _ in range(3):
        began = time.perf_counter()
        words = ["run", "eco-epidemic/example-2", "-o", folder, "--overwrite", "--set=time.end=0.1"]
        subprocess.run([sys.executable, "-m", "parsim", *words], check=True, capture_output=True)
        starts.append(time.perf_counter() - began)
    print(f"a whole run of one step, with a warm cache: {min(starts):.2f} s")

    # Whatever the main loop spends outside stepping and output is the cost of agreeing to stop.
    settings = {"time.end": 2000, "output.every": 2000, "output.totals_every": 2000}
    profiler = cProfile.Profile()
    profiler.runcall(
        parsim.run, "cross-diffusion/transposed", folder, settings, overwrite=True, quiet=True
    )
    stats = pstats.Stats(profiler).stats
    loop = next(key for key in stats if key[2] == "drive")
    work = sum(
        entry[4][loop][3]  # the time in calls made by the loop
        for key, entry in stats.items()
        if loop in entry[4] and key[2].startswith(("advance", "write_"))
    )
    print(f"agreeing and progress, at 200² by Euler: {1 - work / stats[loop][3]:.2%} of the loop")
