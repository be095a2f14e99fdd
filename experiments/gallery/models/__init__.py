"""One module for each model. All have the same names, and their functions are for one draw.

    draw(rng)                     the data d
    start(rng, d)                 a rough x
    problem(x, d)                 the objective and the constraints, for `jaxoutage.minimize`
    outages(rng, x, d, samples)   how often each constraint fails, in a simulation by NumPy alone
    EPS                           how often each may fail

docs/gallery.md quotes every `problem`, and a test keeps the quotations exact.
"""
