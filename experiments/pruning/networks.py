"""Small networks for MNIST digits, which come as rows of 784 pixels."""

import itertools

import jax
import jax.numpy as jnp
from flax import nnx

from experiments.common.modules import Layers


class Perceptron(nnx.Module):
    """Dense layers of the given widths."""

    def __init__(self, seed: int, hidden: tuple[int, ...]) -> None:
        rngs, widths = nnx.Rngs(seed), itertools.pairwise((784, *hidden, 10))
        self.layers = Layers(nnx.Linear(*pair, rngs=rngs) for pair in widths)

    def __call__(self, x: jax.Array) -> jax.Array:
        for layer in self.layers[:-1]:
            x = jnp.maximum(layer(x), 0)
        return self.layers[-1](x)


class ConvNet(nnx.Module):
    """A convolution on patches, and three of 3 x 3, each before a batch norm."""

    def __init__(self, seed: int) -> None:
        rngs, widths = nnx.Rngs(seed), (16, 16, 32, 32)
        self.first = nnx.Conv(1, 16, (4, 4), 4, use_bias=False, rngs=rngs)
        self.blocks = Layers(
            nnx.Conv(a, b, (3, 3), 2 if a < b else 1, use_bias=False, rngs=rngs)
            for a, b in itertools.pairwise(widths)
        )
        self.norms = Layers(nnx.BatchNorm(n, momentum=0.9, rngs=rngs) for n in widths)
        self.last = nnx.Linear(32, 10, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(-1, 28, 28, 1)
        for conv, norm in zip([self.first, *self.blocks], self.norms, strict=True):
            x = jnp.maximum(norm(conv(x)), 0)
        return self.last(x.mean((1, 2)))


class Block(nnx.Module):
    """Attention and a hidden layer, each after a layer norm."""

    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.norms = Layers(nnx.LayerNorm(width, rngs=rngs) for _ in range(2))
        self.attention = nnx.MultiHeadAttention(
            4, width, decode=False, keep_rngs=False, rngs=rngs
        )
        self.up = nnx.Linear(width, 2 * width, rngs=rngs)
        self.down = nnx.Linear(2 * width, width, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        x += self.attention(self.norms[0](x))
        return x + self.down(nnx.gelu(self.up(self.norms[1](x))))


class Transformer(nnx.Module):
    """Three stacked blocks, which read a digit as seven strips."""

    def __init__(self, seed: int, width: int = 32) -> None:
        rngs = nnx.Rngs(seed)
        self.first = nnx.Linear(112, width, rngs=rngs)
        self.position = nnx.Embed(7, width, rngs=rngs)
        keys = jax.random.split(rngs(), 3)
        self.blocks = nnx.vmap(lambda key: Block(width, nnx.Rngs(key)))(keys)
        self.last = nnx.Linear(width, 10, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        x = self.first(x.reshape(-1, 7, 112)) + self.position(jnp.arange(7))
        layers = nnx.scan(lambda x, block: block(x), out_axes=nnx.Carry)
        return self.last(layers(x, self.blocks).mean(1))
