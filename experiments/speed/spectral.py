"""What `bench` measures of the steps that act on singular values."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import expgrad_jax as eg
from experiments.common import bert
from experiments.speed import fine_tuning
from experiments.speed.cases import RADIUS, Measurement, race, random_inputs
from experiments.speed.timing import Stepper, random_tree

Shape = tuple[int, int]
RANK = 5
SETTLING_STEPS = 60


def beside_svd(shape: Shape, rounds: int) -> Iterator[Measurement]:
    """Measures a step of `exp_md` in the nuclear ball beside one thin decomposition."""
    _, gradients = random_inputs([shape])
    svd = jax.jit(functools.partial(jnp.linalg.svd, full_matrices=False))
    peer = functools.partial(svd, gradients[0][0])
    # Steps that are short beside the point, as late in a run, need a second Gram pass.
    for case, rate in ("nuclear ball", 1.0), ("nuclear ball, short steps", 1e-3):
        optimizer = eg.exp_md(rate, radius=RADIUS, spectral=True)
        ours = Stepper(optimizer, [_low_rank(shape)], gradients)
        yield race(
            f"exp_md, {case}", "one thin SVD", ours, peer, rounds=rounds, warm_up=2
        )


def beside_adam(shape: Shape, rounds: int) -> Iterator[Measurement]:
    """Measures `proximal` on gradients that are a matrix of low rank plus noise."""
    params, noise = random_inputs([shape])
    l1, inner = 2 * sum(np.sqrt(shape)), optax.adam(1e-3)
    gradients = [[leaf + 4 * l1 * _low_rank(shape)] for (leaf,) in noise]
    adam, zeros = Stepper(inner, params, gradients), [jnp.zeros(shape)]
    cases: dict[str, Any] = {
        "low rank": {"l1": l1},
        "high rank": {"l1": l1 / 10},
        "spectral bound": {"upper": 0.5},
        "orthogonal": {"penalty": eg.penalties.orthogonal()},
    }
    for case, options in cases.items():
        optimizer = eg.proximal(inner, spectral=True, **options)
        ours = Stepper(optimizer, zeros if "l1" in options else params, gradients)
        ours.run(SETTLING_STEPS if "l1" in options else 0)
        yield race(
            f"proximal, {case}", "Adam's time", ours, adam, rounds=rounds, warm_up=2
        )


def beside_lora(rounds: int) -> Measurement:
    """Measures a whole training step of three random layers with MiniLM's shapes."""
    width, rng = 384, np.random.default_rng(0)
    shapes = dict.fromkeys([*bert.PROJECTIONS, "out"], (width, width))
    shapes |= {"up": (width, 4 * width), "down": (4 * width, width)}

    def layer(seed: int) -> dict[str, Any]:
        kernels = zip(
            shapes, random_tree(list(shapes.values()), seed, 0.04), strict=True
        )
        norm = {"scale": jnp.ones(width), "bias": jnp.zeros(width)}
        dense = {k: {"kernel": x, "bias": jnp.zeros(x.shape[1])} for k, x in kernels}
        return dense | {"norm1": norm, "norm2": norm}

    def runner(name: str, rate: float, l1: float) -> Any:
        layers = {str(k): layer(k) for k in range(3)}
        tuner = fine_tuning.Tuner(fine_tuning.METHODS[name], layers, 32, 2, 300)
        carry = tuner.start(0)

        def step() -> Any:
            nonlocal carry
            shape = fine_tuning.BATCH_SIZE, bert.LENGTH
            x = rng.standard_normal((*shape, width), "float32")
            batch = x, np.ones(shape, bool), np.int32(x[..., 0].mean(1) > 0)
            carry = tuner.step(carry, tuner.layers, batch, rate, l1)
            return carry

        return step

    steps = runner("proximal", 3e-4, 0.5), runner("LoRA", 1e-3, 0.0)
    case = "a training step with proximal"
    return race(case, "LoRA's", *steps, rounds=rounds, warm_up=2 * SETTLING_STEPS)


def _low_rank(shape: Shape) -> jax.Array:
    """Returns a matrix whose few singular values are near 1."""
    left, right = random_tree([(shape[0], RANK), (RANK, shape[1])], 9, 1.0)
    return left @ right / np.sqrt(np.prod(shape))
