"""This package holds the commands, which are thin layers over the Python interface.

Each module has a function `register`, which adds its commands to the parser. They import the rest
of parsim only as they run, so that `parsim --help` is quick and needs no MPI.
"""
