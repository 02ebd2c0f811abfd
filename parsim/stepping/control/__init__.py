"""The choice of the length and the scheme of each step, and the tests that it must pass."""
