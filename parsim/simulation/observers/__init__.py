"""What watches a run: output, checkpoints, warnings, progress and requests to stop."""
