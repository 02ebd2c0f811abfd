"""A model, not a measurement, of the eco-epidemic step on many ranks, from counted messages.

Per step: 4 line solves, 2 convolutions with two outputs each, 2 transport stages, 3 reductions.
"""

import math

import problems

import parsim
from parsim.grid import partition

CELL_SECONDS = {2: 50e-9, 3: 80e-9}  # by dimension: one rank's time per cell and step, out of cache
LINE_SOLVE_SHARE = 0.1  # of that time
LATENCY, BANDWIDTH = 2e-6, 1e9  # assumed, per rank: 32 ranks sharing a 200 Gbit/s link get less


def step_seconds(shape, split, reach):
    """`reach` is the sensing radius in cells."""
    ranks, first = math.prod(split), split[0]
    cells = math.prod(shape) / ranks
    messages, doubles = 3 * 2 * math.log2(ranks), 0.0
    for axis, parts in enumerate(split):
        if parts > 1:  # density and velocity 3 deep, and the limiter 1 deep
            messages += 2 * 3 * 2
            doubles += 2 * 7 * 2 * cells / (shape[axis] / parts)
    if len(shape) == 3 and split[1] > 1:  # all 16 transforms pass through the second axis
        messages += 16 * (split[1] - 1)
        doubles += 16 * cells * (1 - 1 / split[1])
    layer, idle = cells / (shape[0] / first), 0.0
    if first > 1:
        if reach < shape[0] // first:
            messages, doubles = messages + 2 * 2, doubles + 2 * 2 * reach * layer
        else:
            messages, doubles = messages + 6 * (first - 1), doubles + 6 * cells * (1 - 1 / first)
        # The line solve is a pipeline: its panels must pass through every rank, down and back.
        panels = min(max(layer / 2048, 3 + first), layer / 32)
        messages += 4 * 2 * (panels + first - 1)
        doubles += 4 * 3 * layer * (1 + (first - 1) / panels)
        idle = LINE_SOLVE_SHARE * (first - 1) / panels
    return (
        cells * CELL_SECONDS[len(shape)] * (1 + idle) + messages * LATENCY + 8 * doubles / BANDWIDTH
    )


print(
    "| ranks | 8192² ms | efficiency | 32768² ms | efficiency | 1024³ ms | efficiency |",
    "|---" * 7 + "|",
    sep="\n",
)
for ranks in (16, 64, 256, 1024, 4096):
    cells = []
    for shape, reach in (((8192,) * 2, 16), ((32768,) * 2, 16), ((1024,) * 3, 8)):
        split = (ranks, 1)
        if len(shape) == 3:
            split = partition.split(parsim.load(problems.eco_epidemic_3d(shape[0])), ranks)
        seconds = step_seconds(shape, split, reach)
        efficiency = math.prod(shape) * CELL_SECONDS[len(shape)] / ranks / seconds
        cells.append(
            f"{1e3 * seconds:.0f} | {efficiency:.0%}" if shape[0] >= 3 * split[0] else "refused | "
        )
    print(f"| {ranks} | {' | '.join(cells)} |")
