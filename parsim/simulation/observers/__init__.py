"""These observers watch a run. They write output and checkpoints, warn, report and stop it."""
