"""This package starts a run on its MPI ranks, and sees that they fail together."""
