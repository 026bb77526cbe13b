"""`sparsify(center=...)`: a budget for the change from pretrained weights."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from tests.support import assert_close, extra, follow, quick_jit

RNG = np.random.default_rng(0)
# Many weights are far smaller than their change, so no update lands on them at once.
CENTER = np.float32(RNG.normal(size=(40, 20)) * 10.0 ** RNG.uniform(-7, 0, (40, 20)))
GRADS = np.float32(RNG.normal(size=(60, 40, 20)))
RULES = {
    "entries": ({"sparsity": 0.95}, 40),
    "pattern": ({"sparsity": "1:4"}, 200),
    "channels": ({"sparsity": 0.9, "groups": -1}, 80),
    "units": ({"sparsity": 0.9, "groups": eg.Units({"w": 0})}, 80),
}


def run(inner, start, grads, **options):
    optimizer = eg.sparsify(inner, steps=60, **options)
    return follow(optimizer, {"w": start}, {"w": grads}, jit=quick_jit)[0]["w"]


@pytest.mark.parametrize(
    ("rule", "dtype"),
    [
        *((rule, "float32") for rule in RULES),
        ("entries", "bfloat16"),
        extra("entries", "float16"),
        *(extra(rule, "bfloat16") for rule in ("pattern", "channels", "units")),
    ],
)
def test_the_budget_is_met_and_the_other_weights_equal_their_centre(rule, dtype):
    options, changes = RULES[rule]
    start, grads = (jnp.asarray(x, dtype) for x in (CENTER, GRADS))
    inner = optax.sgd(optax.linear_schedule(0.0, 0.05, 3))
    changed = run(inner, start, grads, center={"w": CENTER}, **options) != np.array(
        start
    )
    # In 16 bits, an entry of a unit that is kept can equal its centre by chance.
    if rule in ("channels", "units"):
        changed = changed.any(int(rule == "units") + 1, keepdims=True) | changed
    assert np.all(changed[31:] == changed[-1])
    assert changed[-1].sum() == changes


@pytest.mark.parametrize("rule", ["entries", extra("pattern"), extra("units")])
def test_it_is_the_run_on_a_difference_that_is_kept_by_hand(rule):
    inner, options = optax.sgd(0.05, 0.5), RULES[rule][0]
    change = run(inner, 0 * CENTER, GRADS, **options)
    assert_close(run(inner, CENTER, GRADS, center=CENTER, **options) - CENTER, change)


def test_the_inner_optimiser_sees_the_weights_and_keep_preserves_a_change():
    inner = optax.chain(optax.add_decayed_weights(0.5), optax.sgd(0.05))
    is_changed = RNG.random(CENTER.shape) < 0.1
    start = np.where(is_changed, CENTER + 1, CENTER)
    end = run(inner, start, 0 * GRADS[:1], center=CENTER, sparsity="keep")[-1]
    np.testing.assert_array_equal(end[~is_changed], CENTER[~is_changed])
    assert_close(end[is_changed], 0.975 * start[is_changed])


def test_the_centre_is_copied_and_is_not_in_the_state():
    center = CENTER.copy()
    optimizer = eg.sparsify(optax.sgd(0.1), 0.5, steps=1, center=center)
    center[:] = 7
    state = optimizer.init(CENTER)
    assert not any(leaf.any() for leaf in jax.tree.leaves(state))
    updates, _ = quick_jit(optimizer.update)(GRADS[0], state, CENTER)
    assert np.count_nonzero(updates) == 400
