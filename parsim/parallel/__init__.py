"""The grid across MPI ranks: the partition, blocks, halos, pencils and transforms."""
