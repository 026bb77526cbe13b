"""Bad input is refused before compiling, by a message that names the argument."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from tests.support import NAMED, bowl, each, takes

PARAMS = {"w": jnp.ones((2, 3)), "b": jnp.ones(3)}
BAD_OPTIONS = [
    ({"l1": -0.1}, "`l1` must be finite and at least 0"),
    ({"l1": {"w": 0.1, "b": np.array([0, -1, 0])}}, "`l1` must be finite"),
    ({"l1": "0.1"}, "`l1` must be"),
    ({"l2": np.nan}, "`l2` must be finite"),
    ({"l1": np.ones(2)}, "`l1` has shape"),
    ({"l1": {"w": 0.1}}, r"`l1` has no value for params\['b'\]"),
    ({"l1": {"w": 0.1, "b": 0.0, "c": 1.0}}, r"`l1` has a value at \['c'\]"),
    ({"radius": -1.0}, "`radius` must be"),
    ({"radius": np.ones(2)}, "`radius` must be one"),
    ({"lower": 1.0, "upper": 0.0}, "`lower` is above `upper`"),
    ({"lower": np.array([0, 2, 0]), "upper": 1.0}, "`lower` is above `upper`"),
    ({"lower": 0.5, "radius": 4.0}, "misses the ball.*Raise `radius`"),
    ({"hint": "lats"}, "`hint` must be one of 'zero', 'last'"),
    ({"accelerate": "no"}, "`accelerate` must be one of"),
    ({"beta": 0.0}, "`beta` must be"),
    ({"learning_rate": -1.0}, "`learning_rate` must be"),
    ({"spectral": True, "upper": 1.0}, "do not combine with `spectral=True`"),
    ({"spectral": True, "l1": np.ones(3)}, "`l1` cannot differ by entry"),
]


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        pytest.param(make, options, message, id=f"{name}-{'-'.join(options)}")
        for name, make in NAMED.items()
        for options, message in BAD_OPTIONS
        if all(takes(make, option) for option in options)
    ],
)
def test_bad_options(make, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(**options).init(PARAMS)


@each(NAMED)
def test_bad_trees(make):
    for leaf in (jnp.arange(3), jnp.ones(3, "complex64"), 3):
        with pytest.raises(TypeError, match=r"params\['w'\] is .*Cast it"):
            make().init({"w": leaf})
    state, extra = make().init(PARAMS), {"value": 0.0, "value_fn": bowl}
    with pytest.raises(ValueError, match="`params` is needed"):
        make().update(PARAMS, state, **extra)
    with pytest.raises(ValueError, match="`grads` must have the structure and shapes"):
        make().update(PARAMS | {"b": jnp.ones(1)}, state, PARAMS, **extra)
    other = PARAMS | {"b": jnp.ones(4)}
    with pytest.raises(ValueError, match="`state` must have the structure and shapes"):
        make().update(other, state, other, **extra)


def test_missing_extra_arguments():
    for optimizer, message in [
        (eg.exp_md(hint="given"), "hint=guess"),
        (eg.exp_fista(), "value_fn=loss_fn"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.update(PARAMS, optimizer.init(PARAMS), PARAMS)


def test_links_out_of_order():
    chain = optax.chain(
        eg.links.optimism(), eg.links.composite_prox(eg.kernels.Entropic())
    )
    with pytest.raises(TypeError, match="must follow `adaptive_step`"):
        chain.update(PARAMS, chain.init(PARAMS), PARAMS)


def test_sparse_params_with_swapped_arguments():
    with pytest.raises(ValueError, match="`state` holds no state"):
        eg.sparse_params(PARAMS, eg.exp_md().init(PARAMS))
