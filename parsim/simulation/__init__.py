"""This package runs a case from its start to its end.

`runs` does that into a folder, and `in_memory` without one. Both call `loop`, which advances the
state in batches of steps and shows it to the `observers`.
"""
