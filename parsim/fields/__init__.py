"""The landscape sampled on a rank's block, and the history that delays read."""
