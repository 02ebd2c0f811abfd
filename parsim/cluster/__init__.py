"""This package handles many runs and large runs: sweeps, and SLURM job scripts."""
