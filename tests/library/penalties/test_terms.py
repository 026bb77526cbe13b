"""Every term's prox, value and declared traits, against an independent solution."""

import inspect
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import expgrad_jax as eg
from expgrad_jax import penalties
from expgrad_jax.regularisers._options import Options
from tests.support import ROOT, assert_close, bowl, choose, quick_jit, step

RNG = np.random.default_rng(0)
POINT = [np.float32(RNG.normal(size=shape)) for shape in ((4, 3), (2, 5))]
STEP = 0.7


class Hinge(penalties.Penalty):
    """A user's term, which has only its value and its prox."""

    def __init__(self, weight):
        self.weight = weight

    def value(self, x):
        return self.weight * sum(jax.nn.relu(y).sum() for y in jax.tree.leaves(x))

    def prox(self, x, step):
        return jax.tree.map(lambda y: y - jnp.clip(y, 0, step * self.weight), x)


def flat(x):
    return cp.hstack([cp.vec(leaf, order="C") for leaf in x])


def norms(x, axis=1):
    return cp.hstack([cp.norm(leaf, 2, axis=axis) for leaf in x])


def hinge(x):
    return 0.6 * cp.sum(cp.pos(flat(x))), []


# Each convex term, with its value and its constraints in CVXPY.
CONVEX = {
    "l2_ball": (penalties.l2_ball(1.5), lambda x: (0, [cp.norm(flat(x)) <= 1.5])),
    "l2_ball-rows": (penalties.l2_ball(0.9, axis=1), lambda x: (0, [norms(x) <= 0.9])),
    "simplex": (
        penalties.simplex(2.0),
        lambda x: (0, [flat(x) >= 0, cp.sum(flat(x)) == 2]),
    ),
    "simplex-rows": (
        penalties.simplex(axis=1),
        lambda x: (0, [flat(x) >= 0, *(cp.sum(y, axis=1) == 1 for y in x)]),
    ),
    "group_lasso": (
        penalties.group_lasso(1.1, 0),
        lambda x: (1.1 * cp.sum(norms(x)), []),
    ),
    "from_prox": (
        penalties.from_prox(
            lambda x, w, step: Hinge(w).prox(x, step), 0.6, value=Hinge(0.6).value
        ),
        hinge,
    ),
    "from_projection": (
        penalties.from_projection(optax.projections.projection_linf_ball, 0.4),
        lambda x: (0, [cp.abs(flat(x)) <= 0.4]),
    ),
    "Penalty": (Hinge(0.6), hinge),
}
# Each set that is not convex, with its nearest point.
SETS = {
    "sphere": (
        penalties.sphere(2.0),
        lambda x: [2 * y / np.hypot(*map(np.linalg.norm, x)) for y in x],
    ),
    "sphere-rows": (
        penalties.sphere(axis=1),
        lambda x: [y / np.linalg.norm(y, axis=1, keepdims=True) for y in x],
    ),
    "orthogonal": (
        penalties.orthogonal(),
        lambda x: [scipy.linalg.polar(y)[0] for y in x],
    ),
}
# Each concave term, with the slope that its prox gives to `l1`.
CONCAVE = {
    "mcp": (penalties.mcp(0.5), lambda s: np.maximum(0.5 - s / 3, 0)),
    "scad": (penalties.scad(0.3), lambda s: np.clip((1.11 - s) / 2.7, 0, 0.3)),
}
TERMS = {name: term for name, (term, _) in (CONVEX | SETS | CONCAVE).items()}
# Each option that a term may take, with what it adds in CVXPY.
OPTIONS = {
    None: ({}, lambda x: (0, [])),
    "l1": ({"l1": 0.3}, lambda x: (0.3 * cp.norm1(flat(x)), [])),
    "l2": ({"l2": 0.8}, lambda x: (0.4 * cp.sum_squares(flat(x)), [])),
    "lower": ({"lower": 0.02}, lambda x: (0, [flat(x) >= 0.02])),
    "upper": ({"upper": 0.4}, lambda x: (0, [flat(x) <= 0.4])),
    "groups": ({"l1": 0.9, "groups": 0}, lambda x: (0.9 * cp.sum(norms(x)), [])),
    "spectral": (
        {"l1": 0.9, "spectral": True},
        lambda x: (0.9 * sum(map(cp.normNuc, x)), []),
    ),
}


def prox(term, point=POINT, **options):
    options = Options(penalty=term, **options)
    options.check(point)

    def solve(z):
        r = options.bind(z)
        x = r.linearised(r.slopes(z)).prox(eg.kernels.Euclidean(), z, STEP).primal
        return x, r.value(x), r.contains(x), r.contains(z), r.centred(z)

    return quick_jit(solve)(point)


def test_every_public_term_is_checked():
    checked = {name.partition("-")[0] for name in TERMS}
    assert checked == set(penalties.__all__) - {"Concave"}


PAIRS = [(name, option) for name in CONVEX for option in (None, *TERMS[name]._takes)]
PAIRS.remove(("l2_ball-rows", "spectral"))  # The rows would cut through a matrix.


@pytest.mark.parametrize(
    ("name", "option"),
    choose(PAIRS, *((name, "l2") for name in CONVEX), ("group_lasso", "l1")),
)
def test_a_convex_prox_is_cvxpys_beside_each_option_that_it_takes(name, option):
    (term, own), (options, added) = CONVEX[name], OPTIONS[option]
    x = [cp.Variable(leaf.shape) for leaf in POINT]
    (value, constraints), (more, others) = own(x), added(x)
    distance = sum(cp.sum_squares(y - z) for y, z in zip(x, POINT, strict=True)) / 2
    objective = cp.Minimize(STEP * (value + more) + distance)
    least = cp.Problem(objective, constraints + others).solve(cp.CLARABEL)
    found, worth, is_inside, was_inside, centred = prox(term, **options)
    assert_close(found, [y.value for y in x], 3e-4)
    assert STEP * worth == pytest.approx(least - distance.value, abs=1e-3)
    assert is_inside
    assert term._may_constrain or not constraints
    assert was_inside == (not constraints + others)
    assert_close(prox(term, centred, **options)[0], found)


@pytest.mark.parametrize("name", SETS)
def test_a_set_gives_its_nearest_point_whatever_the_option_and_the_scale(name):
    term, nearest = SETS[name]
    for options in ({}, *({k: OPTIONS[k][0][k]} for k in term._takes)):
        found, _, is_inside, was_inside, _ = prox(term, **options)
        assert_close(found, nearest(POINT))
        assert (is_inside, was_inside, term._may_constrain) == (True, False, True)
    for scale in (1e-30, 1e30):
        assert_close(prox(term, [scale * y for y in POINT])[0], nearest(POINT))
    from_zero = prox(term, [0 * y for y in POINT])[0]
    assert_close(from_zero, nearest(jax.device_get(from_zero)))


@pytest.mark.parametrize("name", CONCAVE)
def test_a_concave_term_is_a_soft_threshold_at_its_slope(name):
    term, slope = CONCAVE[name]
    expected = [
        np.sign(z) * np.maximum(abs(z) - STEP * slope(abs(z)), 0) for z in POINT
    ]
    assert_close(prox(term)[0], expected)


@pytest.mark.parametrize("name", [name for name in TERMS if TERMS[name]._by_leaf])
def test_a_term_that_declares_itself_a_sum_over_leaves_is_one(name):
    changed = [POINT[0], 9 * POINT[1] + 1]
    np.testing.assert_array_equal(
        *(prox(TERMS[name], x)[0][0] for x in (POINT, changed))
    )
    if name in (*SETS, "group_lasso"):
        assert_close(TERMS[name].prox(POINT, STEP), prox(TERMS[name])[0])


def test_a_term_with_no_prox_is_refused_and_not_ignored():
    class Square(penalties.Penalty):
        def value(self, x):
            return (x * x).sum()

    with pytest.raises(TypeError, match=r"Define `prox` in .*Square"):
        eg.minimize(bowl, POINT[0], penalty=Square())


@pytest.mark.parametrize("spectral", [False, "stacked"])
def test_orthogonal_takes_matrices_as_spectral_does(spectral):
    kernel = np.float32(RNG.normal(size=(2, 5, 3)))
    (found,) = prox(penalties.orthogonal(), [kernel], spectral=spectral)[0]
    matrices = kernel if spectral else [kernel.reshape(10, 3)]
    expected = np.reshape([scipy.linalg.polar(y)[0] for y in matrices], kernel.shape)
    assert_close(found, expected)
    with pytest.raises(ValueError, match=r"needs matrices.*\(3,\)"):
        prox(penalties.orthogonal(), [kernel[0, 0]])


# The first cell of each row in the manual's table, and the options that it stands for.
ROWS = {
    "`l1`, also with `groups`": {"l1": 0.1, "groups": 0},
    "`l2`, `lower`, `upper`": {"l2": 0.1, "lower": -0.5, "upper": 0.5},
    "`radius`": {"radius": 1.0},
    "`groups` with `Units`": {"l1": 0.1, "groups": eg.Units({"0": 0})},
    "`groups` with a bound of 0": {"l1": 0.1, "groups": 0, "lower": 0.0},
    "`spectral`": {"l1": 0.1, "spectral": [True, False]},
    "`spectral` with `upper`": {"spectral": True, "upper": 1.0},
    "`mcp`, `scad`, a subclass of `Concave`": ["mcp", "scad"],
    "`l2_ball`, `simplex`": ["l2_ball", "simplex"],
    "`group_lasso`, `sphere`, `orthogonal`": ["group_lasso", "sphere", "orthogonal"],
    "`from_prox`, `from_projection`, a subclass of `Penalty`": [
        *("from_prox", "from_projection", "Penalty")
    ],
}


def works(name, options):
    def advance(x):
        if name == "minimize":
            return eg.minimize(bowl, x, **options).params
        make, given = getattr(eg, name), {"radius": 1.0} if name == "eg_pm" else {}
        optimizer = make(*[optax.sgd(0.1)] * (name == "proximal"), **given | options)
        return step(optimizer, bowl, x, optimizer.init(x))[0]

    if (
        name != "minimize"
        and options.keys() - inspect.signature(getattr(eg, name)).parameters
    ):
        return False
    try:
        jax.eval_shape(advance, POINT)
    except (TypeError, ValueError) as error:
        if not re.search("`penalty|`groups`", str(error)):
            raise
        return False
    return True


@pytest.mark.parametrize("row", choose(ROWS, "`groups` with a bound of 0"))
def test_the_manuals_table_says_what_works_with_which_optimiser(row):
    page = (ROOT / "docs" / "index.md").read_text("utf-8")
    table = page.split("## Which penalty works with which optimiser")[1].split("\n## ")[
        0
    ]
    head, _, *body = (
        line.strip("| ").split(" | ") for line in table.splitlines() if line[:1] == "|"
    )
    assert [cells[0] for cells in body] == list(ROWS)
    given = ROWS[row]
    cases = (
        [given] if isinstance(given, dict) else [{"penalty": TERMS[k]} for k in given]
    )
    for names, cell in zip(head[1:], body[list(ROWS).index(row)][1:], strict=True):
        found = {
            works(k, case) for k in re.findall(r"`(\w+)`", names) for case in cases
        }
        assert found == {cell == "yes"}, names
