"""Fields read from raster and polygon files, and resampled to a grid."""
