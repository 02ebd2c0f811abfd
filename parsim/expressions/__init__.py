"""The language of formulas: its grammar, its symbols, and how a formula is evaluated or bounded."""
