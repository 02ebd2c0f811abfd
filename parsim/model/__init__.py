"""The immutable `Case`, and what is derived from it symbolically."""
