"""Compiled loops: generated from expressions, and cached on disk."""
