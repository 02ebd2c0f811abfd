"""This package tests whether a run gives what the equations would, and words the warning if not.

Each test during a run is a `RunCheck`. `simulation/observers/warnings.py` lists and calls them.
"""
