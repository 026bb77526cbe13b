"""Old pickles look here for `WarmStart`."""

from expgrad_jax.numerics._threshold import WarmStart  # noqa: F401
