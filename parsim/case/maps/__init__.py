"""Maps: fields read from files, and resampled to the grid."""
