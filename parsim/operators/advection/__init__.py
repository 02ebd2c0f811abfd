"""The term -∇·(u v), by WENO fluxes that keep densities positive."""
