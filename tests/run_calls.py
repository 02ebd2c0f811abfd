"""Run under mpirun by helpers.in_one_mpirun."""

import json
import sys
from pathlib import Path

import parsim

for name, *arguments in json.loads(Path(sys.argv[1]).read_text()):
    getattr(parsim, name)(*arguments, quiet=True)
