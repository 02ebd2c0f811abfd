"""Estimates a case's parameters from field data. `command.py` holds `parsim.fit`.

`problem` reads [fit] and [observations]. `predictor` runs the model and reads it at each row's time
and place, and `likelihood` scores that against the data. `search`, `profiles` and `posterior`
explore the likelihood, in tasks that a `team` of processes shares out. Every value of the
likelihood goes into a `journal`. All the methods are deterministic, so a fit that was stopped goes
on by replaying its journal.
"""
