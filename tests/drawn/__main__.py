"""Judges drawn cases: `python -m drawn 12.3 40.0` takes draw 3 of structure 12, and so on."""

import sys

from drawn.campaign import judge
from drawn.verdicts import Tally

tally = Tally()
for label in sys.argv[1:]:
    tally.rows += judge(*map(int, label.split(".")))
print(*tally.failures(), tally, sep="\n")
