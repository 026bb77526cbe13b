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
    """The rule as the manual states it, one entry at a time."""
    start = np.clip(start, lower, upper)
    reach = np.abs(start).max() or np.inf
    dual, visits, peak, sightings, squares, previous = np.zeros((6, len(start)))
    typical = active = mean_loss = scale = log_gain = slopes = recoil = motion = 0.0

    def guard(i, typical):
        return 1.5 * typical * np.exp(-((sightings[i] / 4) ** 4))

    def read(i, t):
        floor, loss = guard(i, typical or 1), scale or np.log(2)
        unit = max(peak[i], floor)
        spread = np.sqrt(squares[i] + (floor / 8) ** 2)
        growth = np.sqrt(np.log(2 + active)) / 3
        beta = min(np.exp(log_gain) * loss / (2 * (1 + active) ** 0.9 * unit), reach)
        z = max((abs(dual[i]) - t * l1) / spread, 1e-300)
        slope = beta * np.expm1(min(growth * z, 700)) / z
        step = min(slope, max(beta * growth, 2 / 3 * loss / unit)) / spread
        point = start[i] + step * dual[i]
        shrunk = np.sign(point) * max(abs(point) - step * t * l1, 0)
        x = np.clip(shrunk / (1 + step * t * l2), lower, upper)
        return x, (point - x) / step, unit, spread, step

    for t, (grad, value) in enumerate(zip(grads, values, strict=True)):
        seen = np.flatnonzero(grad)
        size, before = np.abs(grad[seen]), [read(i, t) for i in seen]
        is_first, brakes = typical == 0, recoil > motion / 4
        typical = max(typical, (np.sum(size**0.5) / np.sum(size**0.25)) ** 4)
        activity = size / np.max([size, peak[seen], guard(seen, typical)], 0)
        progress = gain_slope = opposed = moved = 0.0
        for i, (x, absorbed, unit, spread, step) in zip(seen, before, strict=True):
            g = grad[i] if is_first else np.clip(grad[i], -10 * unit, 10 * unit)
            full = abs(grad[i]) / (1 if peak[i] else activity.max())
            sightings[i] *= min(1, 10 * peak[i] / full)
            peak[i] = max(peak[i], full)
            sightings[i] += full / peak[i]
            residual = g + (absorbed / visits[i] if visits[i] else 0)
            move = x - start[i] - previous[i]
            noise = min(1, (residual / g) ** 2)
            braked = brakes and move * residual > 0
            added = noise * g**2 + braked * peak[i] ** 2 / 8
            widening = np.sqrt(1 + added / spread**2) - 1
            kept = 1 if braked else 1 - noise / 2
            dual[i] += kept * widening * (dual[i] - absorbed) - g
            squares[i] += added
            visits[i] += 1
            previous[i] = x - start[i]
            progress -= g * previous[i]
            gain_slope += residual * previous[i]
            opposed += residual * move
            moved += (move != 0) * (move**2 / step + step * residual**2) / 2
        active += (activity.sum() - active) / (t + 1)
        recoil += (opposed - recoil) / 16
        motion += (moved - motion) / 16
        gain_slope /= scale or np.log(2)
        slopes += gain_slope**2
        log_gain = np.clip(log_gain - gain_slope / np.sqrt(4 + 4 * slopes), -3, 3)
        mean_loss += (abs(value or 0) + progress - mean_loss) / (t + 1)
        scale = max(scale, mean_loss, np.log(2) if value is None else 0)
        yield [read(i, t + 1)[0] for i in range(len(start))]
