"""What `bench` measures: each case gives seconds for us and for a peer."""

import functools
import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import expgrad_jax as eg
from experiments.cifar.resnet import load_classifier
from experiments.speed.timing import GRADIENTS, Stepper, median_seconds, random_tree

RADIUS = 10.0
OPTIMIZERS = {
    "exp_md, l1": eg.exp_md(l1=0.1),
    "exp_ftrl, l1": eg.exp_ftrl(l1=0.1),
    "exp_md, elastic net and box": eg.exp_md(l1=0.1, l2=0.1, lower=-1.0, upper=1.0),
    "exp_md, ℓ1 ball": eg.exp_md(radius=RADIUS),
    "proximal, l1": eg.proximal(optax.adam(1e-3), l1=0.1),
}
GROUPED = {
    "exp_md, l1 on rows": eg.exp_md(l1=0.1, groups=0),
    "exp_md, l1 on columns": eg.exp_md(l1=0.1, groups=1),
}

Shapes = Sequence[tuple[int, ...]]
# 30 blocks of width 64, each with four dense layers and two scales: 300 leaves.
TRANSFORMER = 30 * [
    *((64, 192), (192,), (64, 64), (64,), (64, 256), (256,), (256, 64), (64,)),
    *((64,), (64,)),
]
# The 19 convolutions of a ResNet20, each with a scale and a bias, and its last layer.
CHANNELS = [3] + [16] * 7 + [32] * 6 + [64] * 6
CONVNET = [
    shape
    for before, after in itertools.pairwise(CHANNELS)
    for shape in ((3, 3, before, after), (after,), (after,))
] + [(64, 10), (10,)]


class Measurement(NamedTuple):
    """Our cost beside a peer's, in seconds or in bytes."""

    case: str
    peer: str
    ours: float
    theirs: float


def random_inputs(shapes: Shapes) -> tuple[Any, list[Any]]:
    """Returns parameters, and the gradients of several steps."""
    gradients = [random_tree(shapes, seed + 1, 1.0) for seed in range(GRADIENTS)]
    return random_tree(shapes, 0, 0.01), gradients


def race(case: str, peer: str, ours: Any, theirs: Any, **how: int) -> Measurement:
    """Times two calls in turns."""
    seconds = median_seconds({"ours": ours, "theirs": theirs}, **how)
    return Measurement(case, peer, seconds["ours"], seconds["theirs"])


def beside_adam(
    shapes: Shapes, rounds: int, repeats: int = 1, cases: dict[str, Any] = OPTIMIZERS
) -> Iterator[Measurement]:
    """Measures the time, compilation and memory of each step."""
    params, gradients = random_inputs(shapes)
    adam = Stepper(optax.adam(1e-3), params, gradients, repeats=repeats)
    for case, optimizer in cases.items():
        ours = Stepper(optimizer, params, gradients, repeats=repeats)
        timed = race(case, "Adam's time", ours, adam, rounds=rounds)
        yield timed._replace(ours=timed.ours / repeats, theirs=timed.theirs / repeats)
        yield Measurement(
            case, "Adam's compilation", ours.compile_seconds, adam.compile_seconds
        )
        yield Measurement(case, "Adam's memory", ours.bytes, adam.bytes)


def on_a_model(shapes: Shapes, rounds: int) -> Iterator[Measurement]:
    """Measures start-up, which is ``init`` and compiling, and then the step."""
    params, gradients = random_inputs(shapes)
    adam, groups = optax.adam(1e-3), [-1 if len(s) > 1 else None for s in shapes]
    options: dict[str, dict[str, Any]] = {
        "l1": {"l1": 1e-4},
        "ℓ1 ball": {"radius": RADIUS},
        "groups": {"l1": 1e-4, "groups": groups},
    }
    makers: dict[str, Any] = {
        "exp_md": eg.exp_md,
        "exp_ftrl": eg.exp_ftrl,
        "proximal": functools.partial(eg.proximal, adam),
        "ada_exp": eg.ada_exp,
    }
    cases = {
        f"{name}, {kind}": make(**given)
        for name, make in makers.items()
        for kind, given in options.items()
        if not (make is eg.ada_exp and "radius" in given)
    } | {
        "sparsify": eg.sparsify(adam, 0.9, steps=10_000),
        "sparsify, groups": eg.sparsify(adam, 0.5, steps=10_000, groups=-1),
    }

    def started(optimizer: optax.GradientTransformation) -> tuple[Stepper, float]:
        jax.clear_caches()  # Otherwise one case would reuse what another has compiled.
        start = time.perf_counter()
        return Stepper(optimizer, params, gradients), time.perf_counter() - start

    peer, peer_seconds = started(adam)
    for case, optimizer in cases.items():
        ours, seconds = started(optimizer)
        yield Measurement(case, "Adam's start-up", seconds, peer_seconds)
        yield race(case, "Adam's time", ours, peer, rounds=rounds)


def sparsify_beside_adam(size: int, rounds: int) -> Iterator[Measurement]:
    """Measures the mean step, since only some steps search for the threshold."""
    params, gradients = random_inputs([(1000, size // 1000)])
    inner, cycle = optax.adam(1e-3), 64
    adam = Stepper(inner, params, gradients)
    for case, optimizer in {
        "sparsify, rising": eg.sparsify(inner, 0.9, steps=10_000),
        "sparsify, past the ramp": eg.sparsify(inner, 0.9, steps=10),
        "sparsify, 2:4": eg.sparsify(inner, "2:4", steps=10),
        "sparsify, channels": eg.sparsify(inner, 0.5, steps=10, groups=-1),
    }.items():
        ours = Stepper(optimizer, params, gradients)
        cycles = (functools.partial(s.run, cycle) for s in (ours, adam))
        timed = race(case, "Adam's time", *cycles, rounds=rounds, warm_up=1)
        yield timed._replace(ours=timed.ours / cycle, theirs=timed.theirs / cycle)
        yield Measurement(case, "Adam's state", ours.state_bytes, adam.state_bytes)


def units_beside_adam(width: int, rounds: int) -> Iterator[Measurement]:
    """Measures the mean step on three hidden layers, while their neurons fade."""
    params, gradients = random_inputs(
        [(width, 4 * width), (4 * width,), (4 * width, width)] * 3
    )
    params, *gradients = ([x[:3], x[3:6], x[6:]] for x in (params, *gradients))
    inner, cycle = optax.adam(1e-3), 16
    adam, neurons = (
        Stepper(inner, params, gradients),
        eg.Units({"0": 1, "1": 0, "2": 0}),
    )
    for steps in (390, 10_000):  # Below 400 steps, every step ranks the units.
        optimizer = eg.sparsify(inner, 0.75, steps=steps, groups=neurons)
        ours = Stepper(optimizer, params, gradients)
        ours.run(steps // 40)
        cycles = (functools.partial(s.run, cycle) for s in (ours, adam))
        timed = race(
            f"sparsify, Units, {steps} steps",
            "Adam's time",
            *cycles,
            rounds=rounds,
            warm_up=1,
        )
        yield timed._replace(ours=timed.ours / cycle, theirs=timed.theirs / cycle)


def beside_sorting(size: int) -> Measurement:
    """Measures the ball beside Optax's projection, which sorts."""
    params, gradients = random_inputs([(size,)])
    project = functools.partial(optax.projections.projection_l1_ball, scale=RADIUS)
    peer = Stepper(optax.adagrad(0.1), params, gradients, project=project)
    ours = Stepper(OPTIMIZERS["exp_md, ℓ1 ball"], params, gradients)
    for _ in range(10):
        ours()
    name = "adagrad and projection_l1_ball"
    return race("exp_md, ℓ1 ball", name, ours, peer, rounds=3, warm_up=1)


def beside_model_gradient(images: int, steps: int, rounds: int) -> Measurement:
    """Measures an iteration of `explain`, with its set-up and confirmation shared out.

    Each chunk of one call is a round, and the peer runs between the chunks.
    """
    classifier = load_classifier()
    x = jax.random.uniform(jax.random.key(0), (images, 32, 32, 3))
    gradient = jax.jit(jax.grad(lambda x: classifier(x)[:, 0].sum()))
    marks = []

    def run_peer(done: int, total: int) -> None:
        start = time.perf_counter()
        for _ in range(steps):
            jax.block_until_ready(gradient(x))
        marks.append((start, time.perf_counter()))

    result = eg.explain.pertinent_negative(
        classifier,
        jnp.tile(x, (rounds + 1, 1, 1, 1)),
        lower=0.0,
        upper=1.0,
        steps=steps,
        prune=False,
        chunk_size=images,
        progress=run_peer,
    )
    if result.queries.max() > steps + 2:
        raise RuntimeError("An input needed probes, so these times mean nothing.")
    starts, ends = jnp.array([[t - marks[0][0] for t in mark] for mark in marks[1:]]).T
    ours, theirs = jnp.median(starts[1:] - ends[:-1]), jnp.median(ends - starts)
    return Measurement(
        "an iteration of explain",
        "the model's gradient",
        float(ours / steps),
        float(theirs / steps),
    )
