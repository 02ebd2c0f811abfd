"""These are the sizes past which input is refused. docs/case-file.md lists them.

Each is far beyond any real model. They turn a slip, or a hostile file, into a message instead of a
program that hangs or runs out of memory.
"""

CASE_FILE_BYTES = 1 << 20
TEXT_MAP_BYTES = 512 << 20
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 64
EXPRESSION_TERMS = 20_000
SPECIES = 64
NAMES = 2_000
EXTENDS_DEPTH = 16
OUTPUT_TIMES = 1_000_000
STEPS = 10**12
EVENTS = 10**8
CELLS = 10**13
WEIGHTING_POINTS = 50_000_000
ANALYSIS_SECONDS = 30.0
SWEEP_MEMBERS = 100_000
