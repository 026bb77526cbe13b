"""Bad input is refused before compiling, by a message that names the argument."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from tests.support import NAMED, bowl, each, shrink, takes

PARAMS = {"w": jnp.ones((2, 3)), "b": jnp.ones(3)}
SIMPLEX, BALL = eg.penalties.simplex(), eg.penalties.l2_ball(1.0)
PROX = eg.penalties.from_prox(shrink, 1.0)
BAD_OPTIONS = [
    ({"l1": -0.1}, "`l1` must be finite and at least 0"),
    ({"l1": {"w": 0.1, "b": np.array([0, -1, 0])}}, "`l1` must be finite"),
    ({"l1": "0.1"}, "`l1` must be"),
    ({"l1": lambda p: jax.tree.map(np.ndim, p)}, "`l1`.*is taken for a schedule"),
    ({"l2": lambda _: {"w": 0.1, "b": 0.0}}, "`l2`.*is taken for a schedule"),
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
    ({"spectral": True, "lower": 0.1}, "there is no `lower`"),
    ({"spectral": True, "upper": np.ones(3)}, "`upper` is a number of at least 0"),
    ({"spectral": {"w": "yes", "b": False}}, "`spectral` must be one of"),
    ({"spectral": True, "l1": np.ones(3)}, "`l1` cannot differ by entry"),
    ({"groups": np.zeros(3)}, "`groups` must hold.*dtype float64"),
    ({"groups": True}, "`groups` must hold"),
    ({"groups": np.arange(2)}, "`groups` has shape"),
    ({"groups": 1}, "`groups` names an axis that a leaf of shape"),
    ({"groups": {"w": [[0, 0, 1]], "b": None}}, "`groups` has no value.*asarray"),
    ({"groups": 0, "spectral": True}, "`groups` do not combine with `spectral"),
    ({"groups": 0, "lower": 0.1}, "`lower` does not combine with `groups`"),
    ({"groups": 0, "l1": np.arange(3.0)}, "`l1` differs within a group"),
    ({"penalty": jnp.abs}, "`penalty` must come from `eg.penalties`"),
    ({"penalty": eg.penalties.mcp(np.ones(2))}, "`weight` has shape"),
    ({"penalty": SIMPLEX, "radius": 1.0}, "`penalty` does not combine with `radius`"),
    ({"penalty": SIMPLEX, "groups": 0}, "`penalty` does not combine with `"),
    ({"penalty": SIMPLEX, "spectral": True}, "`penalty` does not combine with `"),
    ({"penalty": SIMPLEX, "upper": 0.1}, "box misses the simplex of `penalty`"),
    ({"penalty": BALL, "radius": 1.0}, "`penalty` does not combine with `radius`"),
    ({"penalty": BALL, "lower": 0.5}, "box misses the ball of `penalty`"),
    ({"penalty": PROX, "l1": 0.1}, "not combine with `l1`. The prox of a sum"),
    (
        {"penalty": {"w": eg.penalties.mcp(1.0)}},
        r"`penalty` has no value for params\['b'\]",
    ),
    ({"penalty": {"w": abs, "b": None}}, "`penalty` must come from `eg.penalties`"),
    ({"penalty": PROX, "lower": 0.0}, "not combine with `lower`"),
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


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: eg.penalties.mcp(-1.0), "`weight` must be"),
        (lambda: eg.penalties.mcp(1.0, 0.0), "`gamma` must be finite and above 0"),
        (lambda: eg.penalties.scad(1.0, 1.0), "`gamma` must be finite and above 1"),
        (lambda: eg.penalties.simplex(-1.0), "`total` must be"),
        (lambda: eg.penalties.l2_ball(np.ones(2)), "`radius` must be one"),
        (lambda: eg.penalties.from_prox(1.0), "`prox` must be a function"),
        (lambda: eg.penalties.from_prox(shrink, value=1), "`value` must be a function"),
        (lambda: eg.penalties.from_projection(None), "`projection` must be a function"),
        (lambda: eg.exp_md(penalty=PROX), "`penalty`.*Use `fista`, `ada_md`"),
        (lambda: eg.exp_fista(penalty=PROX), "`penalty`.*Use `fista`, `ada_md`"),
        (lambda: eg.pnorm(penalty=SIMPLEX), "`penalty=simplex.*Use `exp_md`"),
        (lambda: eg.pnorm(penalty=BALL), "`penalty=l2_ball.*Use `exp_md`"),
    ],
)
def test_bad_penalties(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@each(NAMED, plain=["exp_md", "ada_exp"])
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
