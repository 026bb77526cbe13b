"""Times whole jitted optimiser steps, interleaved so that drift hits all alike."""

import itertools
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

GRADIENTS = 4  # Fresh noise each step, so that no warm start is perfect.
WARM_UP = 10


def random_tree(shapes: Sequence[tuple[int, ...]], seed: int, scale: float) -> Any:
    """Returns a list of normal float32 leaves."""
    keys = jax.random.split(jax.random.key(seed), len(shapes))
    return [
        scale * jax.random.normal(key, shape, jnp.float32)
        for key, shape in zip(keys, shapes, strict=True)
    ]


class Stepper:
    """A compiled step with ``apply_updates`` and donated buffers, ready to be called.

    ``repeats`` above 1 puts that many steps inside one ``scan``. ``bytes`` counts
    the state and the step's scratch memory.
    """

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        params: Any,
        gradients: Sequence[Any],
        *,
        project: Callable[[Any], Any] = lambda params: params,
        repeats: int = 1,
    ) -> None:
        def step(carry: Any, grads: Any) -> Any:
            updates, state = optimizer.update(grads, carry[1], carry[0])
            return project(optax.apply_updates(carry[0], updates)), state

        def scanned(carry: Any, stack: Any) -> Any:
            return jax.lax.scan(lambda c, g: (step(c, g), None), carry, stack)[0]

        if repeats > 1:
            stream = list(itertools.islice(itertools.cycle(gradients), repeats))
            gradients = [jax.tree.map(lambda *leaves: jnp.stack(leaves), *stream)]
        self.gradients = itertools.cycle(gradients)
        self.carry = (jax.tree.map(jnp.array, params), optimizer.init(params))
        start = time.perf_counter()
        jitted = jax.jit(scanned if repeats > 1 else step, donate_argnums=0)
        self.compiled = jitted.lower(self.carry, gradients[0]).compile()
        self.compile_seconds = time.perf_counter() - start
        scratch: Any = self.compiled.memory_analysis()
        self.state_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(self.carry[1]))
        self.bytes = self.state_bytes + scratch.temp_size_in_bytes

    def __call__(self) -> Any:
        self.carry = self.compiled(self.carry, next(self.gradients))
        return self.carry

    def run(self, steps: int) -> None:
        """Takes several steps, and waits for each."""
        for _ in range(steps):
            jax.block_until_ready(self())


def median_seconds(
    runs: Mapping[str, Callable[[], Any]], rounds: int, warm_up: int = WARM_UP
) -> dict[str, float]:
    """Calls the runs in turn, and returns each one's median time."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(warm_up + rounds):
        for name, run in runs.items():
            start = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times[warm_up:]) for name, times in seconds.items()}
