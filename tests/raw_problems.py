"""Random regressions on untidy columns, and an independent solver for them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

CLASSES = 3
LOSSES = {
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "logistic": lambda z, y: jnp.logaddexp(0, z) - y * z,
    "Poisson": lambda z, y: jnp.exp(z) - y * z,
    "Huber": lambda z, y: jnp.where(abs(z - y) < 1, (z - y) ** 2 / 2, abs(z - y) - 0.5),
    "softmax": lambda z, y: -jax.nn.log_softmax(z) * y,
}


def by_numpy(name, z, y):
    """The summed loss, and its derivative in the predictions."""
    if name == "softmax":
        logs = scipy.special.log_softmax(z, axis=1)
        return -(logs * y).sum(), np.exp(logs) - y
    if name == "logistic":
        return (np.logaddexp(0, z) - y * z).sum(), scipy.special.expit(z) - y
    if name == "Poisson":
        mean = np.exp(np.minimum(z, 300))
        return (mean - y * z).sum(), mean - y
    slope = np.clip(z - y, -1, 1) if name == "Huber" else z - y
    return (slope * (z - y - slope / 2)).sum(), slope


def loss_of(name):
    def loss(params, x, y):
        z = x @ params["w"] + params["b"][None]
        return LOSSES[name](z, y).sum() / len(y)

    return loss


class Raw(NamedTuple):
    """Every number is a float32, so that both precisions see one problem."""

    name: str
    x: np.ndarray
    y: np.ndarray
    l1: np.ndarray

    def objective(self, params):
        w, b = np.float64(params["w"]), np.float64(params["b"])
        loss = by_numpy(self.name, self.x @ w + b, self.y)[0]
        return loss / len(self.y) + (self.l1 * np.abs(w)).sum()

    def solve(self):
        """L-BFGS-B, on the positive and negative parts of standardised weights."""
        mean, spread = self.x.mean(0), self.x.std(0)[:, None]
        x, k = (self.x - mean) / spread.T, self.y.shape[1]
        l1, count = np.tile((self.l1 / spread).ravel(), 2), self.l1.size
        centre = self.y.mean(0) * (self.name in ("squared", "Huber"))

        def weights(v):
            return (v[:count] - v[count:-k]).reshape(-1, k)

        def with_gradient(v):
            loss, slope = by_numpy(self.name, x @ weights(v) + v[-k:], self.y - centre)
            g = (x.T @ slope).ravel() / len(x)
            return loss / len(x) + l1 @ v[:-k], np.r_[np.r_[g, -g] + l1, slope.mean(0)]

        v = np.zeros(2 * count + k)
        for _ in range(3):
            v = scipy.optimize.minimize(
                with_gradient,
                v,
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(np.r_[0 * l1, np.full(k, -np.inf)]),
                options={"ftol": 0, "gtol": 1e-12, "maxiter": 3000},
            ).x
        w = weights(v) / spread
        return {"w": w, "b": v[-k:] + centre - mean @ w}


def draw(name, shape, seed):
    """Returns a problem, a start (zero, far or warm, in turn) and the optimum."""
    rng, (n, d) = np.random.default_rng([seed, *shape, *name.encode()]), shape
    k, shared = CLASSES if name == "softmax" else 1, rng.choice([0, 0.5, 0.9, 0.99])
    z = (1 - shared) ** 0.5 * rng.normal(size=shape)
    z += shared**0.5 * rng.normal(size=(n, 1))
    signal = z[:, :4] @ rng.normal(size=(4, k)) / 2
    y = signal + rng.normal(size=(n, k)) / 3 + rng.choice([0, 100, 1e4])
    if name == "Poisson":
        y = rng.poisson(np.exp(1 + signal / 2))
    elif name == "logistic":
        y = rng.logistic(size=(n, k)) < 3 * signal
    elif name == "softmax":
        y = np.eye(k)[np.argmax(2 * signal + rng.gumbel(size=(n, k)), axis=1)]
    scales = 10 ** rng.uniform(-4, 6, d)
    x = np.float32((z + rng.choice([0, 3, 30]) * rng.normal(size=d)) * scales)
    pulls = np.abs((x - x.mean(0)).T @ (y - y.mean(0))).max(1) / n
    # One weight for all columns, or one that follows each column's scale.
    l1 = np.max(pulls / scales) * (scales if seed % 2 else np.median(scales))
    l1 = np.broadcast_to(10 ** rng.uniform(-2.5, -0.5) * l1, (k, d)).T
    if d > n and not seed % 2:  # Else unpenalised columns would interpolate.
        l1 = np.full((d, k), 10 ** rng.uniform(-2.5, -0.5) * pulls.max())
    raw = Raw(name, *(np.float64(np.float32(a)) for a in (x, y, l1)))
    best = raw.solve()
    far = rng.normal(size=(d, k))
    far = far if seed % 4 < 2 else 10 * far / scales[:, None]
    start = [
        {"w": np.zeros((d, k)), "b": np.zeros(k)},
        {"w": far, "b": rng.normal(size=k)},
        {"w": best["w"] * (1 + rng.normal(size=(d, k)) / 100), "b": best["b"]},
    ][seed % 3]
    return raw, start, raw.objective(best)
