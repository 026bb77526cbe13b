"""The paper's two simulated streams of logit-labelled examples."""

import dataclasses

import jax
import jax.numpy as jnp


@dataclasses.dataclass(frozen=True)
class Stream:
    """Examples for one weight vector, or for each row of a weight matrix.

    Attributes:
        shape: The shape of the weights, with the features last.
        nonzeros: The target's number of non-zero entries, or its rank.
    """

    shape: tuple[int, ...]
    nonzeros: int

    @property
    def spectral(self) -> bool:
        """Whether the weights are a matrix."""
        return len(self.shape) == 2

    def target(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Draws the true weights, and returns them with their ℓ1 or nuclear norm."""
        keys, count = jax.random.split(key, 3), self.nonzeros
        if self.spectral:
            left = jax.random.orthogonal(keys[0], self.shape[0])[:, :count]
            right = jax.random.orthogonal(keys[1], self.shape[1])[:count]
            values = jax.random.uniform(keys[2], (count,), maxval=10)
            return jnp.matmul(left * values, right, precision="highest"), values.sum()
        support = jax.random.choice(keys[0], self.shape[0], (count,), replace=False)
        values = jax.random.uniform(keys[1], (count,), minval=-1)
        return jnp.zeros(self.shape).at[support].set(values), jnp.abs(values).sum()

    def example(self, key: jax.Array, target: jax.Array) -> jax.Array:
        """Draws one round's features, each row times its label of ±1."""
        features_key, labels_key = jax.random.split(key)
        features = jax.random.uniform(features_key, self.shape, minval=-1)
        logits = (features * target).sum(-1, keepdims=True)
        positive = jax.random.bernoulli(labels_key, jax.nn.sigmoid(logits))
        return jnp.where(positive, features, -features)


def loss(weights: jax.Array, example: jax.Array) -> jax.Array:
    """The logistic loss of one round, summed over the tasks."""
    return jax.nn.softplus(-(weights * example).sum(-1)).sum()
