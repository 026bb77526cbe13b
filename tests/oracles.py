"""Slow float64 references that share no code with the library."""

import numpy as np


def entropic_projection_by_sorting(y, radius, beta):
    """The paper's Algorithm 2."""
    size, d = np.sort(np.abs(y)), len(y)
    if size.sum() <= radius:
        return y
    tail, count = np.cumsum(size[::-1])[::-1], d - np.arange(d)
    first = np.argmax(size * (radius + count * beta) + beta * (radius - tail) > 0)
    z = (tail[first] + count[first] * beta) / (radius + count[first] * beta)
    return np.sign(y) * np.maximum((np.abs(y) + beta) / z - beta, 0)


def euclidean_projection_by_sorting(y, radius):
    size = np.sort(np.abs(y))[::-1]
    shift = ((np.cumsum(size) - radius) / np.arange(1, len(y) + 1)).max()
    return np.sign(y) * np.maximum(np.abs(y) - max(shift, 0), 0)


def pnorm_iterates(x, grads):
    d = len(x)
    q = max(2 * np.log(d), 2)

    def link(v, power):
        size = np.abs(v) ** (power - 1) * np.linalg.norm(v, power) ** (2 - power)
        return np.sign(v) * size

    alphas = np.sqrt((q - 1) * np.cumsum(np.linalg.norm(grads, q, axis=1) ** 2))
    for g, alpha in zip(grads, alphas, strict=True):
        x = link(link(x, q / (q - 1)) - g / alpha, q)
        yield x


def eg_pm_iterates(radius, grads):
    d = grads.shape[1]
    weights = np.ones(2 * d)
    alphas = np.sqrt(np.cumsum(np.abs(grads).max(axis=1) ** 2) / np.log(2 * d))
    for g, alpha in zip(grads, alphas, strict=True):
        weights *= np.exp(-np.concatenate([g, -g]) / alpha)
        weights *= radius / weights.sum()
        yield weights[:d] - weights[d:]
