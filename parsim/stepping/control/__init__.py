"""This package decides how long each step is, and whether it is accepted.

`integrator` holds the state. `fixed` and `adaptive` are its two ways to choose steps, and the other
modules are the tests that they apply.
"""
