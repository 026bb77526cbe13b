"""Three ways to fine-tune the kernels of BERT layers, with a new linear classifier."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import expgrad_jax as eg
from experiments.common import bert

BATCH_SIZE = 16
LORA_RANK = 8
Kernels = dict[tuple[str, str], Any]  # By the names of the layer and of its part.


class Method(NamedTuple):
    """What is trained, how it becomes the kernels, and the optimiser around Adam."""

    start: Callable[[Kernels, jax.Array], Any]
    kernels: Callable[[Kernels, Any], Kernels]
    optimizer: Callable[..., optax.GradientTransformation]


def _factors(kernels: Kernels, key: jax.Array) -> Kernels:
    keys = jax.random.split(key, len(kernels))
    return {
        name: (
            jax.random.normal(own, (len(kernel), LORA_RANK)) / len(kernel) ** 0.5,
            jnp.zeros((LORA_RANK, kernel.shape[1])),
        )
        for own, (name, kernel) in zip(keys, kernels.items(), strict=True)
    }


def _low_rank(adam: Any, kernels: Kernels, l1: Any) -> optax.GradientTransformation:
    mask, center = {"body": True, "head": False}, {"body": kernels, "head": 0.0}
    return eg.proximal(adam, l1=l1, spectral=True, mask=mask, center=center)


FULL = Method(lambda old, _: old, lambda _, new: new, lambda adam, *_: adam)
METHODS = {
    "all weights": FULL,
    "LoRA": FULL._replace(
        start=_factors, kernels=lambda old, new: {k: (old[k], *new[k]) for k in old}
    ),
    "proximal": FULL._replace(optimizer=_low_rank),
}


class Tuner:
    """One method's compiled step, which serves every learning rate and ``l1``."""

    def __init__(
        self, method: Method, layers: Any, head_size: int, classes: int, steps: int
    ) -> None:
        self.method, self.layers, self.classes = method, jax.device_put(layers), classes
        self.head_size, self.steps = head_size, steps
        self.step = jax.jit(self._step, donate_argnums=0)
        self.scores = functools.partial(jax.jit(self._scores), self.layers)

    def start(self, seed: int) -> tuple[Any, Any]:
        """Returns the trained parameters and the optimiser's state."""
        kernels = _kernels(self.layers)
        width = min(map(len, kernels.values()))
        body = self.method.start(kernels, jax.random.key(seed))
        params = {"body": body, "head": jnp.zeros((width + 1, self.classes))}
        state = self._optimizer(self.layers, 1.0, 1.0).init(params)
        return jax.tree.map(jnp.array, params), state

    def bytes(self, batch: Any) -> int:
        """Returns the memory of a step: its arguments and its temporary buffers."""
        compiled = self.step.lower(
            self.start(0), self.layers, batch, 1.0, 1.0
        ).compile()
        used: Any = compiled.memory_analysis()
        return used.argument_size_in_bytes + used.temp_size_in_bytes

    def ranks(self, params: Any) -> list[int]:
        """Returns the rank of the change in each kernel."""
        old = _kernels(self.layers)
        changes = (
            new[1] @ new[2] if isinstance(new, tuple) else new - old[name]
            for name, new in self.method.kernels(old, params["body"]).items()
        )
        # Below this, a singular value is the rounding error of the weights.
        return [int(np.linalg.matrix_rank(change, tol=1e-5)) for change in changes]

    def _optimizer(self, layers: Any, rate: Any, l1: Any) -> Any:
        steps = self.steps
        shape = optax.warmup_cosine_decay_schedule(0.05, 1, steps // 20, steps)
        # The new classifier needs a high rate, whatever suits the kernels.
        rates = {"body": rate, "head": 1e-2}
        adams = {k: optax.adam(lambda t, k=k: rates[k] * shape(t)) for k in rates}
        adam = optax.partition(adams, {k: k for k in rates})
        return self.method.optimizer(adam, _kernels(layers), l1)

    def _scores(self, layers: Any, params: Any, batch: Any) -> tuple[Any, Any]:
        (x, mask, labels), layers = batch, jax.tree.map(lambda leaf: leaf, layers)
        kernels = self.method.kernels(_kernels(layers), params["body"])
        for (layer, part), kernel in kernels.items():
            layers[layer][part]["kernel"] = kernel
        features = bert.embed(layers, x, mask, self.head_size) * x.shape[-1] ** 0.5
        logits = features @ params["head"][1:] + params["head"][0]
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        return losses.mean(), (logits.argmax(1) == labels).mean()

    def _step(self, carry: Any, layers: Any, batch: Any, rate: Any, l1: Any) -> Any:
        params, state = carry
        grads, _ = jax.grad(self._scores, 1, has_aux=True)(layers, params, batch)
        updates, state = self._optimizer(layers, rate, l1).update(grads, state, params)
        return optax.apply_updates(params, updates), state


def _kernels(layers: Any) -> Kernels:
    return {
        (name, part): leaves["kernel"]
        for name, layer in layers.items()
        for part, leaves in layer.items()
        if "kernel" in leaves
    }
