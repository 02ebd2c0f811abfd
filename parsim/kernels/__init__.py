"""This package holds the compiled loops over cells, which the code calls kernels.

Most kernels are generated from a case's expressions: `printer` writes the arithmetic, and
`pointwise`, `largest`, `stages` and `euler` put loops around it. `cache` compiles them with Numba
and keeps them on disk. `arrays` has the fixed loops, and `line_transform` the fast cosine, sine and
Hartley transforms.
"""
