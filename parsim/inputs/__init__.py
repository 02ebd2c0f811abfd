"""Readers of text, tables, dates, maps and coordinate systems. They know nothing of cases."""
