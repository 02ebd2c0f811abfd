"""This package carries out one step of each family of schemes."""
