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


def _bisect(too_small, high):
    """The point in ``[0, high]`` at which ``too_small`` turns false."""
    low = np.zeros_like(high)
    for _ in range(70):
        middle = (low + high) / 2
        below = too_small(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high


def group_iterates(name, start, grads, labels, l1, l2, radius, accelerate):
    """The iterates of a rule on group norms, by bisection on each argmin."""
    member = labels == np.unique(labels)[:, None]
    d, euclidean = len(member), name.startswith("ada")
    link = np.arcsinh if name == "hu" else np.log1p

    def norms(v):
        return np.sqrt(member @ v**2)

    def resized(v, sizes):
        return v * (sizes / np.maximum(norms(v), 1e-300) @ member)

    def mirror(sizes):
        return sizes if euclidean else link(sizes * d)

    def prox(z, alpha, w):
        def at(multiplier):
            def descends(s):
                return alpha * (mirror(s) - norms(z)) + w * (l1 + l2 * s) < -multiplier

            return _bisect(descends, np.full(d, 1e3))

        return resized(z, at(_bisect(lambda m: at(m).sum() > radius, np.array(1e4))))

    x, hint, pushed, weights, squares = start, 0, 0, 0, 1e-6 * euclidean
    for t, g in enumerate(grads, 1):
        a, next_a = (t, t + 1) if accelerate else (1, 1)
        error, hint = a * g - hint, next_a * g * accelerate
        pushed, weights = pushed + a * g, weights + a
        if euclidean:
            squares = squares + norms(error) ** 2
        else:
            squares += norms(error).max() ** 2 / (np.log1p(radius) + np.log(d))
        alpha = np.sqrt(squares) * np.ones(d)
        origin, push, w = x, error, next_a
        if name.endswith("ftrl"):
            origin, push, w = start, pushed, weights + next_a
        z = resized(origin, mirror(norms(origin))) - (push + hint) / (alpha @ member)
        x = prox(z, alpha, w)
        yield x


def ada_exp_iterates(start, grads, values, l1=0.0, l2=0.0, lower=-np.inf, upper=np.inf):
    """The rule as the manual states it, for a vector or a matrix.

    It leaves out the correction of a guessed loss that is far too large.
    """
    shape = np.shape(start)
    start = np.clip(start, lower, upper).reshape(len(start), -1)
    theta, squares = np.zeros((2, *start.shape))
    scale, last_seen = np.zeros((2, len(start), 1))
    gains, slope_squares = np.full(2, 0.01 if start.any() else 0.2), np.zeros(2)

    def read(t, gains):
        seen = squares / np.where(scale > 0, scale, 1) ** 2
        sigma = np.sqrt(squares + unit**2 * np.exp(-seen / 30))
        z = np.clip((np.abs(theta) - t * l1) / sigma, 1e-6 / 1.25, 24)
        a = gains[0] * loss / (unit * (1 + active)) * np.expm1(1.25 * z) / 1.25
        b = gains[1] * loss / (np.maximum(scale, 1e-100) * (1 + large)) * z
        step = a * b / (a + b) / (z * sigma)
        point = start + step * theta
        shrunk = np.sign(point) * np.maximum(np.abs(point) - step * t * l1, 0)
        return np.clip(shrunk / (1 + step * t * l2), lower, upper)

    for t, (g, value) in enumerate(zip(grads, values, strict=True)):
        g = g.reshape(start.shape)
        seen = np.any(g != 0, 1, keepdims=True)
        widths = np.abs(g).sum(1, keepdims=True) / np.abs(g).max(1, keepdims=True).clip(
            1e-300
        )
        if t == 0:
            sizes = np.abs(g).max(1)[seen[:, 0]]
            unit = np.quantile(sizes, 0.25, method="inverted_cdf")
            loss, active, large = value or np.log(2), widths.sum(), 0.0
            if (stakes := np.abs(g * start).max(1)).any():
                stake = np.quantile(stakes[stakes > 0], 0.25, method="inverted_cdf")
                gains *= min(stake * active / loss, 1)
        limit = np.where(scale > 0, 3 * np.maximum(scale, unit), np.inf)
        g, x = np.clip(g, -limit, limit), read(t, gains)
        gradient = g + seen * (t + 1 - last_seen) * (l1 * np.sign(x) + l2 * x)
        slopes = np.array(
            [(gradient * in_log_gain(read, t, gains, k)).sum() for k in (0, 1)]
        ) / (loss * gains.min())
        theta, squares = theta - g, squares + g**2
        size = np.abs(g).max(1, keepdims=True)
        scale += size**2 / squares.max(1, keepdims=True).clip(1e-300) * (size - scale)
        last_seen = np.where(seen, t + 1, last_seen)
        large += ((widths * size / (scale + unit * (1 + active))).sum() - large) / (
            t + 1
        )
        active += (widths.sum() - active) / (t + 1)
        is_low = (gains < 3e-3) & (slope_squares < 1) & (slopes < 0)
        slope_squares += np.where(is_low, 0, slopes**2)
        learnt = gains * np.exp(-0.7 * slopes / np.sqrt(0.025 + slope_squares))
        gains = np.where(is_low, np.minimum(gains * np.e**3, 0.01), learnt)
        yield read(t + 1, gains).reshape(shape)


def in_log_gain(read, t, gains, k, width=4e-4):
    """The derivative of the weights in the logarithm of one gain, by differences.

    Two points cannot give nine digits at any width, so this uses four.
    """
    near, far = (
        read(t, gains * factors) - read(t, gains / factors)
        for factors in np.exp(width * np.outer([1, 2], np.eye(2)[k]))
    )
    return (8 * near - far) / (12 * width)
