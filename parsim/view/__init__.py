"""Writes a result as one HTML page that needs no server and no network.

`runs`, `sweeps`, `fits` and `states` each read one kind of folder into the records of `content`.
Fields go through `stacks`, which thins and packs them. `page` joins the records with the scripts in
`static`, which draw them with Plotly, and `watching` renews the page while a job goes on.
"""
