"""Random problems of the kinds that have fooled a solver, with independent optima."""

from typing import NamedTuple

import cvxpy
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from tests.raw_problems import Raw


def written_out(z, y):
    """Smooth, but at 0 its kinks give autodiff a wrong gradient."""
    return jnp.mean(jnp.maximum(z, 0) - z * y + jnp.log1p(jnp.exp(-jnp.abs(z))))


def squared(z, y):
    return jnp.mean((z - y) ** 2) / 2


# Each loss in JAX, and in CVXPY.
KINKED = {
    "quantile": (
        lambda z, y: jnp.maximum(0.8 * (y - z), 0.2 * (z - y)).mean(),
        lambda z, y: cvxpy.mean(cvxpy.maximum(0.8 * (y - z), 0.2 * (z - y))),
    ),
    "hinge": (
        lambda z, y: jnp.maximum(0, 1 - (2 * y - 1) * z).mean(),
        lambda z, y: cvxpy.mean(cvxpy.pos(1 - cvxpy.multiply(2 * y - 1, z))),
    ),
    "absolute": (
        lambda z, y: jnp.abs(z - y).mean(),
        lambda z, y: cvxpy.mean(cvxpy.abs(z - y)),
    ),
    "root": (
        lambda z, y: jnp.sqrt(((z - y) ** 2).mean()),
        lambda z, y: cvxpy.norm(z - y) / len(y) ** 0.5,
    ),
}
LOSSES = {name: pair[0] for name, pair in KINKED.items()} | {
    "written out": written_out,
    "sparse": written_out,
    "sparse squares": squared,
    "nearly equal": squared,
    "many free": squared,
}
SHAPES = {"sparse": (300, 600), "sparse squares": (300, 600), "many free": (1300, 1050)}
ENTRIES_PER_ROW = 8


class Odd(NamedTuple):
    """Every number is a float32. The last column is the intercept's."""

    kind: str
    x: np.ndarray
    y: np.ndarray
    l1: np.ndarray

    def objective(self, w):
        z = self.x @ np.float64(w)
        if self.kind in KINKED:
            loss = KINKED[self.kind][1](z, self.y).value
        elif LOSSES[self.kind] is squared:
            loss = np.mean((z - self.y) ** 2) / 2
        else:
            loss = np.mean(np.logaddexp(0, z) - self.y * z)
        return loss + self.l1 @ np.abs(np.float64(w))

    def data(self):
        """A sparse matrix keeps one number of entries, and so one program."""
        return scipy.sparse.csr_array(
            self.x
        ) if "sparse" in self.kind else self.x, self.y

    def optimum(self):
        sizes = np.linalg.norm(self.x, axis=0)
        used = np.r_[np.ptp(self.x[:, :-1], axis=0) > 0, True]
        x, l1, w = self.x[:, used], self.l1[used], np.zeros(len(used))
        if self.kind in KINKED:
            v = cvxpy.Variable(len(l1))
            loss = KINKED[self.kind][1](x / sizes[used] @ v, self.y)
            goal = cvxpy.Minimize(loss + l1 / sizes[used] @ cvxpy.abs(v))
            cvxpy.Problem(goal).solve("CLARABEL")
            w[used] = v.value / sizes[used]
        elif not l1.any():
            w[used] = np.linalg.lstsq(x / sizes[used], self.y)[0] / sizes[used]
        else:
            name = "squared" if LOSSES[self.kind] is squared else "logistic"
            best = Raw(name, x[:, :-1], self.y[:, None], l1[:-1, None]).solve()
            w[used] = np.append(best["w"], best["b"])
        return self.objective(w)


def draw(kind, seed):
    rng = np.random.default_rng([seed, *kind.encode()])
    n, d = SHAPES.get(kind, (150, 12))
    shared = rng.choice([0, 0.5, 0.9])
    x = (1 - shared) ** 0.5 * rng.normal(size=(n, d)) + shared**0.5 * rng.normal(
        size=(n, 1)
    )
    if "sparse" in kind:
        x, odds = np.zeros((n, d)), 1 / (np.arange(d) + 5)
        for row in x:
            places = rng.choice(d, ENTRIES_PER_ROW, replace=False, p=odds / odds.sum())
            row[places] = rng.integers(1, 4, ENTRIES_PER_ROW)
    signal = x[:, :6] @ rng.normal(size=6) / 2
    y = signal + rng.standard_t(3, n) / 2
    if kind == "hinge" or LOSSES[kind] is written_out:
        y = 1.0 * (rng.logistic(size=n) < 2 * (signal - np.quantile(signal, 0.7)))
    if kind == "nearly equal":  # Down to some ten roundings of a float32.
        x[:, -1] = x[:, 0] + 10 ** rng.uniform(-5.5, -2) * (y + rng.normal(size=n))
        x[:, -2] = x[:, 1]
    pull = np.abs((x - x.mean(0)).T @ (y - y.mean())).max() / n
    scales = 10 ** rng.uniform(-2, 3, d) if seed % 2 else np.ones(d)
    scales = 2 ** np.round(np.log2(scales))  # Equal columns stay exactly so.
    is_free = kind in ("nearly equal", "many free")
    l1 = np.r_[10 ** rng.uniform(-2.5, -0.7) * pull * scales * (not is_free), 0]
    return Odd(
        kind,
        *(np.float64(np.float32(a)) for a in (np.c_[x * scales, np.ones(n)], y, l1)),
    )
