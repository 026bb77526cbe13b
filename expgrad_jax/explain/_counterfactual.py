"""Old pickles look here for `Counterfactual`."""

from expgrad_jax.explain import Counterfactual  # noqa: F401
