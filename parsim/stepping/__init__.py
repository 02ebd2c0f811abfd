"""This package advances a state in time.

`assemble` builds the parts. A `Trajectory` handles events and delays, and drives an integrator from
`control`, which chooses the steps. Each step is taken by a stepper from `steppers`, which asks the
`System` for rates and solves.
"""
