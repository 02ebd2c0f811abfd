"""The code that carries out one step of each family of schemes."""
