"""`parsim analyse`: equilibria, R0 and waves on a uniform state. It needs no MPI."""
