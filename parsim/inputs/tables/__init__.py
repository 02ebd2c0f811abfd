"""One reader of tables, for series, long maps and observations.

A file becomes numbered lines in `lines`, and the lines become named columns in `layout`.
`selection` then picks rows, and `times` reads the dates. Values stay text until `cells` turns them
into numbers, so that every refusal can name its line.
"""
