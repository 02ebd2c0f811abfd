"""The folder of a run: snapshots, checkpoints and totals, written and read back."""
