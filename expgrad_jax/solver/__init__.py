"""The solver behind `minimize`.

One loop, `_loop.iterate`, alternates a step and a stopping test. `_stages.py` decides
which pairs run on a problem, and in which order. docs/minimize.md explains why.

- `models/`: the quadratic model of the loss, and its linear algebra.
- `steps/`: Newton's method, the package's optimisers, and rounds of `ada_md` for kinks.
- `stopping/`: the residual that `converged` reports, and the stopping tests.
- `programs/`: traces the user's functions, so that a compiled solver can be reused.

To add a step, write a function in `steps/` that returns a `_loop.Step`. To add a
stopping test, write one in `stopping/_tests.py` that returns a `_loop.StoppingTest`.
Then pair them in `_stages.py`.
"""
