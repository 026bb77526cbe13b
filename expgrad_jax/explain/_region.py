"""Old pickles look here for `Region`."""

from expgrad_jax.explain import Region  # noqa: F401
