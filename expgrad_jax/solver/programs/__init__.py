"""Users' functions as plain data, so that a compiled solver can be kept and reused.

`jax.jit` would remember a function by its identity, miss a change in what it closes
over, and keep that alive. So each call traces the functions anew, and hands the solver
equations that hold neither arrays nor Python code.
"""
