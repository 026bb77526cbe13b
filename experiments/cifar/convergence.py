"""The paper's explanation problem, and each solver's progress on it."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import expgrad_jax as eg
from experiments.cifar.resnet import Classifier

KAPPA = 10.0
RECORD_EVERY = 10


class Problem(NamedTuple):
    """Minimise the hinge at ``base + x``, plus the elastic net, over valid images.

    ``sign`` is 1 if ``label`` must lose, and -1 if it must win.
    """

    base: Any
    label: Any
    sign: Any
    penalty: Any

    @property
    def lower(self) -> Any:
        """The least ``x``, which makes the image black."""
        return -self.base

    @property
    def upper(self) -> Any:
        """The greatest ``x``, which makes it white."""
        return 1 - self.base


class BoxedProblem(NamedTuple):
    """A `Problem` with bounds of its own."""

    base: Any
    label: Any
    sign: Any
    penalty: Any
    lower: Any
    upper: Any


AnyProblem = Problem | BoxedProblem


def problems(
    kind: str, images: np.ndarray, labels: np.ndarray, penalty: float
) -> Problem:
    """States the ``"PP"`` or ``"PN"`` problem of each image, at ``λ = penalty``."""
    ones = np.ones(len(labels), np.float32)
    if kind == "PP":
        return Problem(np.zeros_like(images), labels, -ones, penalty * ones)
    return Problem(images, labels, ones, penalty * ones)


def hinge(classifier: Classifier, problem: AnyProblem, x: jax.Array) -> jax.Array:
    """The paper's loss for one image. It is negative where the explanation is valid."""
    logits = classifier((problem.base + x)[None])[0]
    rival = logits.at[problem.label].set(-jnp.inf).max()
    return jnp.maximum(problem.sign * (logits[problem.label] - rival), -KAPPA)


def smoothing(features: int, iterations: int) -> float:
    """The paper's ``μ = 1/√(dT)``."""
    return 1 / math.sqrt(features * iterations)


@dataclasses.dataclass(frozen=True)
class Solver:
    """A method with exact gradients, or with ``samples`` directions an estimate.

    The hinge under ``referee``, a second classifier, is recorded too if there is one.
    """

    classifier: Classifier
    method: str
    samples: int | None
    iterations: int
    referee: Classifier | None = None

    @property
    def batch(self) -> int:
        """The images to solve at once, so that a call of the network fits the cache."""
        return 1 if self.method == "fista" else max(20 // ((self.samples or 1) + 1), 1)

    def run(self, batch: AnyProblem, keys: jax.Array) -> np.ndarray:
        """Returns the objective and the hinge, by image and by recorded iteration."""
        batch = jax.device_put(batch)
        x, state = self._start(batch)
        records = [self._measure(batch, x, state)]
        # Inside a compiled loop, XLA's CPU convolution gradients are nine times slower.
        for iteration in range(1, self.iterations + 1):
            x, state = self._step(batch, x, state, keys, iteration)
            if iteration % RECORD_EVERY == 0:
                records.append(self._measure(batch, x, state))
        return np.stack(records, axis=1)

    def _optimizer(self, problem: AnyProblem) -> optax.GradientTransformationExtraArgs:
        return getattr(eg, self.method)(
            l1=problem.penalty,
            l2=problem.penalty,
            lower=problem.lower,
            upper=problem.upper,
            **({} if self.method == "fista" else {"accelerate": True}),
        )

    @functools.partial(jax.jit, static_argnums=0)
    def _start(self, batch: AnyProblem) -> Any:
        x = jnp.zeros_like(batch.base)
        return x, jax.vmap(lambda p, x: self._optimizer(p).init(x))(batch, x)

    @functools.partial(jax.jit, static_argnums=0)
    def _step(
        self, batch: AnyProblem, x: Any, state: Any, keys: Any, iteration: int
    ) -> Any:
        def step(problem: AnyProblem, x: jax.Array, state: Any, key: jax.Array) -> Any:
            loss, value = functools.partial(hinge, self.classifier, problem), None
            if self.samples is None:
                value, grads = jax.value_and_grad(loss)(x)
            else:
                grads = eg.two_point_grad(
                    loss,
                    smoothing=smoothing(x.size, self.iterations),
                    samples=self.samples,
                    directions="rademacher" if "exp" in self.method else "sphere",
                )(x, jax.random.fold_in(key, iteration))
            updates, state = self._optimizer(problem).update(
                grads, state, x, value=value, value_fn=loss
            )
            return optax.apply_updates(x, updates), state

        return jax.vmap(step)(batch, x, state, keys)

    @functools.partial(jax.jit, static_argnums=0)
    def _measure(self, batch: AnyProblem, x: jax.Array, state: Any) -> jax.Array:
        # Each method is judged at the point that its guarantee is about.
        x = eg.sparse_params(state, x) if self.method == "fista" else x
        loss = jax.vmap(functools.partial(hinge, self.classifier))(batch, x)
        size = (jnp.abs(x) + x * x / 2).sum(axis=(1, 2, 3))
        records = [loss + batch.penalty * size, loss]
        if self.referee is not None:
            records.append(jax.vmap(functools.partial(hinge, self.referee))(batch, x))
        return jnp.stack(records, axis=-1)


def rounding_error(
    classifier: Classifier, batch: AnyProblem, iterations: int, directions: Any
) -> float:
    """The median relative error of a float32 estimate at the start, against float64."""
    mu, rng = smoothing(batch.base[0].size, iterations), np.random.default_rng(0)
    v = rng.normal(size=batch.base.shape)
    norms = np.sqrt((v * v).sum(axis=(1, 2, 3), keepdims=True))
    probe = mu * (v / norms if directions == "sphere" else np.sign(v))
    loss = jax.vmap(functools.partial(hinge, classifier))
    with jax.enable_x64(True):
        rough, exact = (
            np.asarray(loss(batch, probe.astype(t)) - loss(batch, 0 * probe.astype(t)))
            for t in (np.float32, np.float64)
        )
    moved = exact != 0  # The hinge is flat where it is at -κ.
    return (
        float(np.median(np.abs(rough[moved] / exact[moved] - 1)))
        if moved.any()
        else 0.0
    )
