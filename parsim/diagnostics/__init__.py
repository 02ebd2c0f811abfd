"""Tests of whether a result is what the equations would give, and the warnings if not."""
