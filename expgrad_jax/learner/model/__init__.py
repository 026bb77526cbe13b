"""The hashed linear model that `expgrad_jax.linear` and the command share.

A `Schema` turns a block of rows into examples, and a `Target` turns their labels into
numbers. A `Model` learns from both, in the compiled loop of ``_steps``. A `Learner`
takes these steps in order, for both the estimators and the command. Nothing here
imports scikit-learn, which would add a second to the command's start.
"""
