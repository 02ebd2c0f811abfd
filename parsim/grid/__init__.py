"""The grid across ranks: pencils, halos, transforms and fields."""
