"""Constraints on each row, and penalties on each matrix of a stack."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from expgrad_jax.penalties import l2_ball, simplex
from tests.support import (
    NAMED,
    assert_close,
    each,
    exhaustive,
    extra,
    fit,
    follow,
    minimize,
    quick_jit,
)

TARGET = np.float32(np.random.default_rng(0).normal(size=(3, 4, 5)))


def distance(target):
    def loss(params):
        squares = jax.tree.map(lambda w, t: ((w - t) ** 2).sum() / 2, params, target)
        return sum(jax.tree.leaves(squares))

    return loss


def onto_ball(x, axis):
    return x / np.maximum(np.sqrt((x * x).sum(axis, keepdims=True)) / 1.5, 1)


def onto_simplex(x, axis):
    """Bisects for each slice's threshold, in float64."""
    high = np.float64(x).max(axis, keepdims=True)
    for halving in range(50):
        trial = high - 2.0**-halving
        fits = np.maximum(x - trial, 0).sum(axis, keepdims=True) <= 1.5
        high = np.where(fits, trial, high)
    return np.maximum(x - high, 0)


sets = pytest.mark.parametrize(
    ("constraint", "project"), [(l2_ball, onto_ball), (simplex, onto_simplex)]
)


@sets
@pytest.mark.parametrize("axis", [1, -1, (0, 2), (0, 1, 2)])
@exhaustive
def test_minimize_constrains_each_slice_of_each_leaf(constraint, project, axis):
    target = [TARGET, -2 * TARGET, TARGET[:1, :2]]
    start = jax.tree.map(np.zeros_like, target)
    result = minimize(distance(target), start, penalty=constraint(1.5, axis=axis))
    assert result.converged
    assert_close(result.params, [project(leaf, axis) for leaf in target], 1e-4)


@sets
@each(
    {k: NAMED[k] for k in ("exp_md", "ada_ftrl", "hu", "fista", "exp_fista")},
    plain=["exp_md"],
)
def test_the_optimisers_constrain_each_slice(constraint, project, make):
    optimizer = make(penalty=constraint(1.5, axis=1))
    _, path = fit(optimizer, distance(TARGET), 0 * TARGET, 1500, quick_jit)
    assert_close(path[-1], project(TARGET, 1), 0.03)
    assert_close(path[:20], project(path[:20], 2), 1e-5)


@exhaustive
def test_rows_may_be_groups_and_have_bounded_norms():
    rows, penalty = TARGET[0], l2_ball(0.5, axis=1)
    result = minimize(distance(rows), 0 * rows, l1=1.5, groups=0, penalty=penalty)
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    assert_close(result.params, rows / norms * np.clip(norms - 1.5, 0, 0.5), 1e-4)


@pytest.mark.parametrize(
    ("axis", "options", "message"),
    [
        (1, {"groups": 1}, "cuts through a group"),
        (1, {"spectral": True}, "cuts through a group"),
        (2, {}, r"does not fit a leaf of shape \(4, 5\)"),
        ((1, -1), {}, "does not fit"),
        (0.5, {}, "`axis` must be"),
        (1, {"lower": 0.5}, "box misses the ball"),
    ],
)
def test_an_axis_that_does_not_fit_is_refused(axis, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        eg.exp_md(penalty=l2_ball(1.0, axis=axis), **options).init(TARGET[0])


def test_a_box_is_checked_against_each_slice():
    eg.exp_md(penalty=simplex(axis=1), lower=0.15, upper=0.25).init(TARGET[0])
    with pytest.raises(ValueError, match="box misses the simplex"):
        eg.exp_md(penalty=simplex(axis=0), upper=0.2).init(TARGET[0])


def around_adam(**options):
    return eg.proximal(optax.adam(0.01), **options)


@pytest.mark.parametrize("axis", [None, extra(1)])
@pytest.mark.parametrize(
    ("make", "options"),
    [
        extra(eg.exp_md, {}),
        (eg.exp_ftrl, {"hint": "learned"}),
        extra(eg.exp_md, {"accelerate": True}),
        (around_adam, {}),
        extra(eg.ada_md, {}),
        extra(eg.ada_ftrl, {"hint": "last"}),
        extra(eg.hu, {}),
    ],
)
@pytest.mark.usefixtures("standard_promotion")
def test_a_constant_in_the_gradient_changes_nothing_on_a_simplex(make, options, axis):
    noise = np.random.default_rng(0).normal(size=(60, 4, 5))
    grads, start = np.float32(TARGET[0] + noise), np.full((4, 5), 0.05, "float32")
    optimizer = make(penalty=simplex(axis=axis), **options)
    plain, shifted = (follow(optimizer, start, grads + c)[0] for c in (0, 30))
    assert np.abs(plain[-1] - start).max() > 0.02
    assert_close(shifted, plain, 1e-4)


@each({k: NAMED[k] for k in ("exp_ftrl", "ada_md", "pnorm", "exp_fista")})
@pytest.mark.parametrize("options", [{"l1": 1.0}, {"radius": 4.0}])
@exhaustive
def test_a_stack_of_matrices_is_like_a_list_of_them(make, options):
    stack, listed = (
        fit(
            make(spectral=mode, **options),
            distance(t),
            jax.tree.map(np.zeros_like, t),
            8,
        )
        for mode, t in (("stacked", TARGET), (True, list(TARGET)))
    )
    assert_close(stack[1], np.stack(listed[1], 1), 1e-3)


@exhaustive
def test_minimize_shrinks_the_singular_values_of_each_matrix():
    left, values, right = np.linalg.svd(TARGET, full_matrices=False)
    expected = left @ (np.maximum(values - 1.5, 0)[..., None] * right)
    result = minimize(distance(TARGET), 0 * TARGET, l1=1.5, spectral="stacked")
    assert_close(result.params, expected, 1e-3)


@pytest.mark.usefixtures("standard_promotion")
@exhaustive
def test_proximal_finds_the_rank_of_each_matrix():
    optimizer = around_adam(l1=1.5, spectral="stacked")
    _, path = fit(optimizer, distance(TARGET), jnp.zeros_like(TARGET), 1500)
    expected = (np.linalg.svdvals(TARGET) > 1.5).sum(1)
    assert np.linalg.matrix_rank(path[-1], rtol=1e-5).tolist() == expected.tolist()
