"""The operators that compute averages, gradients, dispersal, integrals and past densities.

Importing a module here makes its operator known to `base.operator_for`.
"""

from parsim.operators.nonlocal_terms import convolution, dispersal, gradient, integrals, past, shear

__all__ = ["convolution", "dispersal", "gradient", "integrals", "past", "shear"]
