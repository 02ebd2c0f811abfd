"""Large runs as a user makes them: peak memory, a checkpoint and a restart.

Give cell counts, such as 320, to run only those.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import problems
import tomli_w

import parsim
from parsim.simulation.memory import bytes_per_rank

SIZES = {f"{n}²": problems.eco_epidemic(n) for n in (400, 2048, 8192)}
SIZES["320³"] = problems.eco_epidemic_3d(320)


def profile(ranks, *words):
    """Seconds in stepping and in output, and the peak bytes of a rank."""
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "parsim", *words, "--profile"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    seconds = {part: float(value) for part, value in re.findall(r"(?m)^([a-z]+) +([\d.]+) ", log)}
    output = seconds.pop("output")
    return sum(seconds.values()), output, 1e6 * float(re.search(r"(\d+) MB", log)[1])


print(
    "| grid | ranks | ns per cell and step | output s | peak MB per rank | predicted | "
    "bytes per cell |"
)
print("|---" * 7 + "|")
for label, table in SIZES.items():
    if sys.argv[1:] and label[:-1] not in sys.argv[1:]:
        continue
    case = parsim.load(table)
    steps = min(max(10, 10**8 // case.domain.size), 500)
    for ranks in (1, 2):
        with tempfile.TemporaryDirectory(dir=".") as folder:
            file, out = Path(folder, "case.toml"), f"{folder}/out"
            file.write_text(
                tomli_w.dumps(
                    {**table, "time": {"end": case.time.dt}, "output": {"totals_every": 1e3}}
                )
            )
            _, _, first_peak = profile(ranks, "run", file, "-o", out)
            stepping, output, peak = profile(
                ranks, "resume", out, f"--set=time.end={(1 + steps) * case.time.dt:.9g}"
            )
        peak, cells = max(peak, first_peak), case.domain.size
        print(
            f"| {label} | {ranks} | {1e9 * stepping / steps / cells:.0f} | {output:.1f} | "
            f"{peak / 1e6:.0f} "
            f"| {bytes_per_rank(case, ranks) / 1e6:.0f} | {ranks * peak / cells:.0f} |",
            flush=True,
        )
