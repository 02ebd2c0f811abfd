"""This package writes and reads a run's folder. docs/format.md describes its files."""
