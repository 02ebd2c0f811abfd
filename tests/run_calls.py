"""Run under mpirun by helpers.in_one_mpirun."""

import json
import pickle
import sys
from pathlib import Path

import parsim

for name, *arguments in json.loads(Path(sys.argv[1]).read_text()):
    if name == "simulate":  # the first argument is where the rank that gets the dataset saves it
        if (data := parsim.simulate(*arguments[1:])) is not None:
            with open(arguments[0], "xb") as file:
                pickle.dump(data, file)
    else:
        getattr(parsim, name)(*arguments, quiet=True)
