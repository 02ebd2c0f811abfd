"""The stiff linear part behind one interface: by transform, or by PETSc."""
