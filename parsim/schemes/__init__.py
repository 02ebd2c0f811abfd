"""Time steppers, as coefficient tables over a few engines, and step control."""
