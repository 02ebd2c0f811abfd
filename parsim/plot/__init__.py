"""Pictures of runs and of analyses."""
