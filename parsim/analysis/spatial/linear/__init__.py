"""The equation linearised about a state: its matrix, its solvers and its eigenvalues."""
