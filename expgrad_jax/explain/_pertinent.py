"""Old pickles look here for `Explanation`."""

from expgrad_jax.explain import Explanation  # noqa: F401
