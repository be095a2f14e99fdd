"""Several algorithms compared over a grid of settings, on the same draws.

A `Plan` says what to compute. `study` makes one from the user's own functions (`studies`), and
`sweep` makes one from the built-in channels and designs (`channels`). One engine runs either, chunk
by chunk (`running`), and keeps the results in memory or in a file (`storing`).
"""
