"""Turns the user's functions into plain data, so that a compiled solver can be reused.

`jax.jit` remembers a function by its identity. It would miss a change in what the
function closes over, and keep those arrays alive. So each call of `minimize` traces the
functions anew, and hands the solver equations that hold neither arrays nor Python code.

Only this folder uses `jax.extend`, and only to save time. A function with side effects,
or one on which a rewrite fails, runs as JAX traced it: see `_jaxprs.or_else`.
"""
