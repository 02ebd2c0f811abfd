"""These tests draw cases from the whole case-file language, and judge what parsim makes of them.

    structures.py   chooses sets of features, so that every pair of features meets
    generator.py    turns a set of features and a seed into a case
    mesh.py         holds the cells, faces and convolutions of the reference
    reference.py    solves a case with NumPy and SciPy alone
    spellings.py    writes the same model in other ways
    judges.py       compares a run with the reference and with its other spellings
    commands.py     compares `invasion` with `steady` and with runs
    verdicts.py     calls parsim, and counts what the judges find
    campaign.py     numbers the cases, and decides which judges each one meets

`python -m drawn`, in the folder `tests`, judges any of the cases and prints the counts.
"""
