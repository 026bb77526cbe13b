"""The ways to train with a penalty. Each makes an optimiser from a learning rate."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

import expgrad_jax as eg
from expgrad_jax._trees import like
from expgrad_jax.optimizers._euclidean import euclidean_prox, shared_steps
from expgrad_jax.regularisers._options import Options

BATCH_SIZE = 64
OTHER_LEAVES_RATE = 1e-2  # Of the Adam beside an optimiser that has no use for `mask`.

Optimizer: TypeAlias = optax.GradientTransformation


def train(
    optimizer: Optimizer,
    start: Any,
    loss: Callable[..., jax.Array],
    data: tuple[jax.Array, ...],
    steps: int,
    key: jax.Array,
) -> Any:
    """Returns the parameters after some steps on random batches."""

    def step(carry: Any, rows: jax.Array) -> Any:
        params, state = carry
        grads = jax.grad(loss)(params, *(array[rows] for array in data))
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    batches = jax.random.randint(key, (steps, BATCH_SIZE), 0, len(data[0]))
    return jax.lax.scan(step, (start, optimizer.init(start)), batches)[0][0]


def in_the_loss(schedule: optax.Schedule, **options: Any) -> Optimizer:
    """Adam on the subgradient of the whole objective."""

    def add(grads: Any, params: Any) -> Any:
        regulariser = Options(**options).bind(params)
        values, rebuild = regulariser.layout.split(jax.tree.leaves(params))
        slopes = rebuild([options["l1"] * jnp.sign(value) for value in values])
        return optax.tree.add(grads, like(grads, slopes))

    return optax.chain(optax.stateless(add), optax.adam(schedule))


def after_adam(
    schedule: optax.Schedule, in_metric: bool = False, **options: Any
) -> Optimizer:
    """A prox or a projection after Adam's step, as Optax and Proxax offer it.

    With ``in_metric`` this is ProxGen (Yun, Lozano and Yang, 2021), whose prox uses
    Adam's step size for each entry. A group or a matrix shares its smallest one.
    """
    adam = optax.scale_by_adam()

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        regulariser, rate = Options(**options).bind(params), schedule(state.count)
        direction, state = adam.update(grads, state)
        x, moves = jax.tree.leaves(params), jax.tree.leaves(direction)
        steps = [jnp.asarray(rate)] * len(x)
        if in_metric:
            moves = jax.tree.leaves(
                optax.tree.bias_correction(state.mu, 0.9, state.count)
            )
            squares = optax.tree.bias_correction(state.nu, 0.999, state.count)
            steps = [rate / (v**0.5 + 1e-8) for v in jax.tree.leaves(squares)]
            steps = shared_steps(regulariser, steps)
        z = [a - step * move for a, step, move in zip(x, steps, moves, strict=True)]
        target = euclidean_prox(regulariser, z, steps)
        return optax.tree.sub(like(params, target), params), state

    return Optimizer(adam.init, update)


PEERS: dict[str, Callable[..., Optimizer]] = {
    "Adam, penalty in the loss": in_the_loss,
    "Adam, then the prox": after_adam,
    "ProxGen": functools.partial(after_adam, in_metric=True),
}
OURS = ("exp_md", "exp_ftrl", "ada_ftrl", "ada_exp")
METHODS = ("proximal", *PEERS, *OURS)


def applies(method: str, options: dict[str, Any]) -> bool:
    """Whether a method can take these options."""
    if method in OURS:
        return (
            options.keys() <= inspect.signature(getattr(eg, method)).parameters.keys()
        )
    return "l1" in options or PEERS.get(method) is not in_the_loss


def build(
    method: str, rate: jax.Array, steps: int, mask: Any, options: dict[str, Any]
) -> Optimizer:
    """Returns an optimiser that applies the options to the leaves in ``mask``."""
    decay = optax.cosine_decay_schedule(1.0, steps)

    def schedule(count: Any) -> Any:
        return rate * decay(count)

    if method == "proximal":
        return eg.proximal(optax.adam(schedule), mask=mask, **options)
    if method in PEERS:
        chosen, others = PEERS[method](schedule, **options), optax.adam(schedule)
    else:  # These shorten their own steps, and their rates are far above Adam's.
        chosen = getattr(eg, method)(rate, **options)
        others = optax.adam(optax.cosine_decay_schedule(OTHER_LEAVES_RATE, steps))
    return optax.partition({True: chosen, False: others}, mask)
