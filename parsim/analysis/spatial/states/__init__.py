"""Steady states on the landscape, their stability and their branches: `parsim steady`."""
