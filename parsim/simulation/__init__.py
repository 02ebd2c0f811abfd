"""The loop that drives a run: schedules, stopping and progress."""
