"""This package describes each time scheme as a record, without running it.

A record holds the scheme's coefficients, its order, what it supports and its stability. `catalogue`
lists them all, and `stepping/steppers` carries them out.
"""
