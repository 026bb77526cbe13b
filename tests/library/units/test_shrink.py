"""`shrink` on arrays whose zeros are known, and the errors of `Units`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from tests.support import assert_close, no_compilation

AXES = {"up": -1, "down": -2}
UNITS = eg.Units(AXES)


def layer(*kept):
    values = np.array(kept) * np.arange(1.0, np.shape(kept)[-1] + 1)
    return {"up": values[..., None, :] * np.ones((2, 1)), "down": values[..., None]}


def numbers(part):
    return part["down"][..., 0].tolist()


def test_a_unit_goes_only_if_all_of_its_slices_are_zero():
    params = layer(1, 0, 0, 1)
    params["up"][1, 2] = np.nan
    small = eg.shrink(params, UNITS)
    assert numbers(small) == [1, 0, 4]
    assert small["up"].dtype == "float64"


def test_layers_of_one_width_keep_what_the_widest_needs_and_none_is_emptied():
    params = [layer(0, 1, 0, 0), layer(1, 0, 1, 1), layer(0, 0)]
    assert list(map(numbers, eg.shrink(params, UNITS))) == [[2], [1, 3, 4], [0]]
    uniform = eg.shrink(params, eg.Units(AXES, uniform=True))
    assert list(map(numbers, uniform)) == [[0, 2, 0], [1, 3, 4], [0]]
    stacked = eg.shrink(layer((0, 0, 1), (1, 1, 0)), eg.Units(AXES, layers=0))
    assert numbers(stacked) == [[0, 3], [1, 2]]


def test_the_layers_may_lie_on_a_later_axis_than_the_units():
    params = {"w": np.float32([[1, 0], [2, 0], [0, 3], [0, 4]])}
    small = eg.shrink(params, eg.Units({"w": 0}, size=2, layers=1))
    assert small["w"].tolist() == [[1, 3], [2, 4]]


def test_an_optimisers_state_is_cut_like_the_parameters_and_goes_on():
    params = layer(1, 0, 1) | {"inner": layer(0, 1, 1), "other": {"up": np.ones(3)}}
    params = jax.tree.map(jnp.float32, params)
    grads = jax.tree.map(lambda x: x + 1, params)
    optimizer = optax.chain(optax.scale_by_novograd(), optax.adam(0.1))
    state = optimizer.update(grads, optimizer.init(params), params)[1]
    small = [eg.shrink(tree, UNITS, like=params) for tree in (grads, state, params)]
    assert jax.tree.map(np.shape, small[1]) == jax.tree.map(
        np.shape, optimizer.init(small[2])
    )
    moments = small[1][1][0].mu
    assert_close(moments["up"], state[1][0].mu["up"][:, ::2], 0)
    assert_close(moments["inner"]["up"], state[1][0].mu["inner"]["up"][:, 1:], 0)
    assert moments["other"]["up"].shape == (3,)


def test_keys_with_slashes_match_as_haiku_writes_them():
    params = {"net/~/a": {"w": np.eye(3)[:2]}, "net/~/b": {"w": np.eye(3)[:, :2]}}
    small = eg.shrink(params, eg.Units({"a/w": 1, "b/w": 0}))
    assert [x.shape for x in jax.tree.leaves(small)] == [(2, 2), (2, 2)]


MODEL = {"a": layer(1, 1, 1, 1), "b": layer(1, 1, 1, 1), "c": {"side": np.ones(4)}}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"groups": eg.Units({"up": -1, "dwon": 0})},
            "path `dwon`.*nearest are `down`",
        ),
        ({"groups": eg.Units({"p": -1})}, "path `p`"),
        ({"groups": eg.Units({"up": -1, "side": 0})}, "`a/up`, but no `a/side`"),
        (
            {"groups": eg.Units({"up": 0, "down": 0})},
            r"unequal lengths: axis 0 of `a/up`.*\(2, 4\).*`a/down`",
        ),
        ({"groups": eg.Units({"up": 2})}, r"axis 2 of `a/up`, which has shape \(2, 4"),
        ({"groups": eg.Units(AXES, size=3)}, "`size` 3 do not fill axis 1 of `a/up`"),
        ({"groups": eg.Units(AXES, layers=0)}, "`a/down`.*both the units and the `l"),
        ({"groups": (UNITS, eg.Units({"a/up": 1}))}, "two sets of units.*`a/up`"),
        ({"groups": {"a": UNITS}}, "one `Units` or a tuple of them"),
        ({"sparsity": 0.85}, "empty a layer.*1 of the 8 units in 2 l.*at most 0.75"),
        ({"sparsity": 0.9, "groups": eg.Units(AXES, uniform=True)}, "empty a layer"),
        ({"sparsity": 0.9, "groups": 0}, "empty a layer"),
        ({"sparsity": (0.5, 0.5)}, "holds 1 `Units`, so `sparsity` must be"),
        ({"sparsity": {"a": 0.5}}, "holds 1 `Units`, so `sparsity` must be"),
        ({"sparsity": "2:4"}, "does not combine with a pattern"),
        (
            {"mask": {"a": {"up": True, "down": False}, "b": True, "c": True}},
            "`a/down`",
        ),
        ({"center": np.zeros(3)}, "`center` has shape"),
    ],
)
def test_a_mistake_is_named_before_anything_compiles(options, message):
    options = {"sparsity": 0.5, "groups": UNITS} | options
    jnp.array(np.zeros(3))  # The centre is copied.
    with no_compilation(), pytest.raises((TypeError, ValueError), match=message):
        eg.sparsify(optax.adam(0.1), steps=9, **options).init(MODEL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": {}}, "`axes` must map paths"),
        ({"axes": ["up"]}, "`axes` must map paths"),
        ({"axes": {("a", "up"): 0}}, "`axes` must map paths"),
        ({"statistics": {"mean": None}}, "`statistics` must map paths"),
        ({"size": 0}, "`size` must be"),
        ({"layers": True}, "`layers` must be the axis"),
    ],
)
def test_bad_arguments_of_units(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        eg.Units(**{"axes": AXES} | options)


@pytest.mark.parametrize(
    ("tree", "statistics", "message"),
    [
        ({"mean": np.ones(3)}, None, "Name the arrays of a batch norm in `statistics`"),
        ({"mean": np.ones(3)}, {"maen": 0}, "path `maen`.*`mean`"),
        ({"mean": np.ones(3), "var": np.ones(3)}, {"mean": 0, "vra": 0}, "path `vra`"),
        ({"mean": np.ones(2)}, {"mean": 0}, "unequal lengths.*`mean`"),
        (layer(1, 1), None, "from before the cut"),
    ],
)
def test_a_tree_that_does_not_fit_the_parameters_is_refused(tree, statistics, message):
    with pytest.raises(ValueError, match=message):
        eg.shrink(tree, eg.Units(AXES, statistics=statistics), like=layer(1, 0, 1))


def test_misspelt_statistics_are_refused_beside_the_parameters():
    params = layer(1, 0, 1) | {"norm": {"scale": np.float32([1, 0, 1])}}
    units = eg.Units(AXES | {"norm/scale": 0}, statistics={"norm/running_mean": 0})
    assert numbers(eg.shrink(params, units)) == [1, 3]
    with pytest.raises(ValueError, match=r"`norm/running_mean`.*`norm/mean`"):
        eg.shrink({"params": params, "stats": {"norm": {"mean": np.ones(3)}}}, units)


def test_shrink_needs_units_and_concrete_arrays():
    with pytest.raises(TypeError, match="must be a `Units`"):
        eg.shrink(MODEL, -1)
    with pytest.raises(TypeError, match=r"outside `jax\.jit`"):
        jax.eval_shape(lambda tree: eg.shrink(tree, UNITS), MODEL)
