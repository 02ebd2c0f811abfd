"""Starting a run on its MPI ranks."""
