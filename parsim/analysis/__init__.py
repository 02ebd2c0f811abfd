"""What a model will do, from its own equations. Needs no MPI."""
