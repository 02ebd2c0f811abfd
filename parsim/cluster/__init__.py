"""Many runs and big runs: sweeps, and SLURM job scripts."""
