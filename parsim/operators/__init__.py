"""The terms of the equation, discretised in space."""
