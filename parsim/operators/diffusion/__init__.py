"""The term ∇·(D∇u): its coefficients on the faces, and the stencil that applies them."""
