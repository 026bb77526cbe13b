import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.ensemble import RandomForestClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.tree import DecisionTreeClassifier

import expgrad_jax as eg
from expgrad_jax.explain import pertinent_negative, pertinent_positive
from tests.support import exhaustive, extra


def draw_inputs_and_weights():
    rng = np.random.default_rng(0)
    return rng.random((6, 20)), rng.normal(size=(20, 16)), rng.normal(size=(16, 3))


X, HIDDEN, HEAD = map(np.float32, draw_inputs_and_weights())
WEIGHTS = np.float32([5, -4, 3] + [0.2] * 17)
access = pytest.mark.parametrize("black_box", [False, True])


def network(x):
    return jnp.tanh((x - 0.5) @ HIDDEN) @ HEAD


def logit(x):
    return (x - 0.5) @ WEIGHTS


def assert_flips(result, classify, x):
    assert result.found.all()
    np.testing.assert_array_equal(result.label, classify(x))
    np.testing.assert_array_equal(result.new_label, classify(result.input))
    assert np.all(result.new_label != result.label)
    assert np.all(result.margin > 0)
    np.testing.assert_array_equal(result.delta, result.input - x)


def changed(result):
    return np.count_nonzero(result.delta.reshape(len(result.delta), -1), axis=1)


@access
@pytest.mark.parametrize(
    ("scale", "shift"),
    [extra(1, 0), extra(255, 0), extra(3.5, -1.7), (np.geomspace(1e-3, 1e5, 20), 0)],
    ids=["unit", "bytes", "standardised", "mixed columns"],
)
def test_the_defaults_serve_any_units(scale, shift, black_box):
    scale = np.broadcast_to(np.float32(scale), (1, 20))
    x = X * scale + np.float32(shift)

    def predict(x):
        return network((x - shift) / scale)

    def classify(x):
        return np.argmax(predict(x), axis=1)

    negative = pertinent_negative(predict, x, black_box=black_box)
    assert_flips(negative, classify, x)
    assert np.median(changed(negative)) <= 2

    positive = pertinent_positive(predict, x, background=shift, black_box=black_box)
    assert positive.found.all()
    np.testing.assert_array_equal(classify(positive.input), classify(x))
    assert np.all((np.float32(shift) <= positive.input) & (positive.input <= x))
    assert np.median(changed(positive)) <= 4


@access
def test_a_linear_model_gets_the_fewest_features_possible(black_box):
    result = pertinent_negative(logit, X, lower=0, upper=1, black_box=black_box)
    room = np.where(np.sign(logit(X))[:, None] * WEIGHTS > 0, X, 1 - X) * abs(WEIGHTS)
    reach = np.cumsum(np.sort(room)[:, ::-1], axis=1)
    np.testing.assert_array_equal(
        changed(result), 1 + (reach < abs(logit(X))[:, None]).sum(1)
    )
    assert np.all(result.margin < 0.1 * abs(logit(X)))


@pytest.mark.parametrize(
    ("predict", "options"),
    [
        (logit, {}),
        (lambda x: logit(x)[:, None], {}),
        (lambda x: jnp.stack([-logit(x), logit(x)], 1), {}),
        (lambda x: jax.nn.sigmoid(logit(x)), {"outputs": "probabilities"}),
        (lambda x: jax.nn.sigmoid(1e4 * logit(x)), {"outputs": "probabilities"}),
        (
            lambda x: expit(1e4 * logit(x))[:, None],
            {"outputs": "probabilities", "black_box": True},
        ),
        (lambda x: (logit(x) > 0).astype(int), {"black_box": True}),
        (
            lambda x: (logit(x) > 0).astype(float),
            {"outputs": "labels", "black_box": True},
        ),
    ],
    ids=[
        "n",
        "n x 1",
        "n x 2",
        "probability",
        "saturated",
        "saturated box",
        "labels",
        "float labels",
    ],
)
def test_forms_of_output(predict, options):
    result = pertinent_negative(predict, X, lower=0, upper=1, **options)
    assert_flips(result, lambda x: logit(x) > 0, X)


def test_string_labels_and_a_target():
    names = np.array(["ant", "bee", "cat"])

    def predict(x):
        return names[np.argmax(network(x), axis=1)]

    result = pertinent_negative(predict, X, target="bee", black_box=True)
    np.testing.assert_array_equal(result.found, predict(X) != "bee")
    assert np.all(predict(result.input) == "bee")


@access
def test_bounds_frozen_features_and_targets_are_obeyed_exactly(black_box):
    x = np.float64(X) + 1e-9  # More digits than the float32 search holds.
    lower, upper, frozen = x - 0.4, x.max(0) + 0.1, np.arange(20) % 3 == 0
    target = (np.argmax(network(X), axis=1) + 1) % 3
    result = pertinent_negative(
        network,
        x,
        lower=lower,
        upper=upper,
        frozen=frozen,
        target=target,
        black_box=black_box,
    )
    assert result.found.all()
    np.testing.assert_array_equal(np.argmax(network(result.input), axis=1), target)
    assert np.all((lower <= result.input) & (result.input <= upper))
    positive = pertinent_positive(network, x, frozen=frozen, black_box=black_box)
    for shown in (result.input, positive.input):
        np.testing.assert_array_equal(shown[:, frozen], x[:, frozen])


@pytest.mark.parametrize("explain", [pertinent_negative, pertinent_positive])
@pytest.mark.parametrize("limit", [extra(2), 40, extra(300)])
def test_a_numpy_predictor_gets_batches_within_the_limit(explain, limit):
    sizes = []

    def predict(x):
        assert type(x) is np.ndarray
        sizes.append(len(x))
        return softmax(np.tanh((x - 0.5) @ HIDDEN) @ HEAD, axis=1)

    result = explain(
        predict, X, outputs="probabilities", black_box=True, max_queries=limit
    )
    assert sum(sizes) == result.queries.sum()
    assert result.queries.max() <= limit
    assert np.mean(sizes) >= 3
    keeps = predict(result.input).argmax(1) == result.label
    np.testing.assert_array_equal(
        result.found, keeps == (explain is pertinent_positive)
    )


@exhaustive
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
@pytest.mark.parametrize(
    "model", [RandomForestClassifier, MLPClassifier, DecisionTreeClassifier]
)
def test_scikit_learn_models_on_unscaled_tables(load, model):
    features, labels = load(return_X_y=True)
    order = np.random.default_rng(1).permutation(len(labels))
    rows, rest = features[order[:50]], order[50:]
    model = model(random_state=0).fit(features[rest], labels[rest])
    result = pertinent_negative(
        model.predict_proba,
        rows,
        lower=features.min(0),
        upper=features.max(0),
        outputs="probabilities",
        black_box=True,
    )
    np.testing.assert_array_equal(
        result.found, model.predict(result.input) != model.predict(rows)
    )
    assert result.found.mean() >= 0.9
    assert np.median(changed(result)) <= 4


@access
@pytest.mark.parametrize(
    ("predict", "options"),
    [
        extra(lambda x: 0 * logit(x) + 1, {}),
        (lambda x: logit(x) + 50, {"lower": 0, "upper": 1}),
        extra(logit, {"frozen": np.ones(20, bool)}),
    ],
    ids=["constant", "out of reach", "all frozen"],
)
def test_where_no_explanation_exists_none_is_claimed(predict, options, black_box):
    result = pertinent_negative(
        predict, X, black_box=black_box, max_queries=800, **options
    )
    assert not result.found.any()
    np.testing.assert_array_equal(result.input, X)


def test_a_background_with_the_label_gives_an_empty_positive():
    result = pertinent_positive(logit, X)
    assert result.found.all()
    np.testing.assert_array_equal(changed(result) == 0, logit(X) < 0)


@pytest.mark.parametrize(
    "optimizer", [eg.ada_md, functools.partial(eg.exp_ftrl, accelerate=True), eg.fista]
)
def test_other_optimisers_with_given_penalties(optimizer):
    result = pertinent_negative(logit, X, optimizer=optimizer, l1=0.5, l2=0.5, steps=50)
    assert_flips(result, lambda x: logit(x) > 0, X)


def test_chunks_report_progress_and_change_nothing(capsys):
    reports, images = [], X.reshape(6, 4, 5)
    explain = functools.partial(
        pertinent_negative, lambda x: logit(x.reshape(-1, 20)), images
    )
    chunked = explain(chunk_size=4, progress=lambda *report: reports.append(report))
    np.testing.assert_allclose(chunked.input, explain(progress=True).input, atol=1e-4)
    assert reports == [(0, 6), (4, 6), (6, 6)]
    assert capsys.readouterr().err.endswith("explained 6/6\n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": X[0]}, r"pass `x\[None\]`"),
        ({"x": X * np.nan}, "`x` holds NaN"),
        ({"upper": 0.5}, "`x` lies outside"),
        ({"lower": 2, "upper": 1}, "`lower` is above"),
        ({"lower": np.zeros(3)}, "`lower` must be a number, or an array"),
        ({"frozen": [0, 2]}, "`frozen` must be a boolean mask"),
        ({"target": 3}, "`target` must hold class indices"),
        ({"outputs": "probs"}, "`outputs` must be one of"),
        ({"outputs": "probabilities"}, r"outside \[0, 1\]"),
        ({"max_queries": 1}, "`max_queries` must be"),
        ({"optimizer": eg.exp_md()}, "`optimizer` must be a function"),
        ({"optimizer": eg.fista, "black_box": True}, "line search"),
        ({"predict": lambda x: np.asarray(x)}, "black_box=True"),
        ({"predict": lambda x: network(x).argmax(1)}, "Hard labels need"),
        ({"predict": lambda x: network(x).sum()}, "`predict` must map"),
        (
            {"predict": lambda x: 1.0 * (logit(x) > 0), "black_box": True, "steps": 3},
            "like hard labels",
        ),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pertinent_negative(**{"predict": network, "x": X} | options)


def from_zero(predict, x, **options):
    return pertinent_negative(predict, np.array(x), black_box=True, lower=0, **options)


def test_one_feature_is_found_in_a_narrow_window_and_the_nearest_is_taken():
    def window(z):
        return z[:, 0] + z[:, 1] + 5 * (z[:, 2].round() == 2) - 1.5

    result = from_zero(window, [[0.0, 0, 0]], upper=[1, 1, 9])
    np.testing.assert_allclose(result.delta, [[0, 0, 1.5]], atol=0.01)
    result = from_zero(
        lambda z: z[:, 0] + 5 * (z[:, 1] > 0.2) - 0.9, [[0.0, 0]], upper=1
    )
    np.testing.assert_allclose(result.delta, [[0, 0.2]], atol=0.002)


def test_with_every_feature_frozen_nothing_is_searched():
    result = from_zero(logit, X, frozen=True)
    assert not result.found.any()
    assert result.queries.max() == 2


@access
def test_an_input_that_already_has_the_target_is_unchanged_and_not_found(black_box):
    x = np.float32([[0.9] + [0.5] * 19, [0.1] + [0.5] * 19])
    result = pertinent_negative(
        logit, x, lower=0, upper=1, target=1, black_box=black_box
    )
    assert result.found.tolist() == [False, True]
    assert result.label.tolist() == [1, 0]
    np.testing.assert_array_equal(result.input[0], x[0])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_bounds_that_were_normalised_apart_are_no_violation(dtype):
    mean, spread = np.random.default_rng(1).random((2, 20)) + 0.1
    x = ((X.round() - np.float32(mean)) / np.float32(spread)).astype(dtype)
    bounds = {"lower": -mean / spread, "upper": (1 - mean) / spread}
    assert np.any(x < bounds["lower"])
    result = pertinent_negative(logit, x, black_box=True, **bounds)
    assert result.found.all()
    assert changed(result).max() <= 3
    with pytest.raises(ValueError, match="`x` lies outside"):
        pertinent_negative(logit, x - 1e-3, black_box=True, **bounds)


def test_a_frame_is_pointed_to_counterfactual():
    frame = pd.DataFrame(X)
    assert pertinent_negative(logit, frame, black_box=True).found.all()
    with pytest.warns(UserWarning, match="counterfactual"):
        pertinent_negative(logit, frame.astype({0: int}), black_box=True)
    for predict, x in [(logit, frame.assign(a="b")), (lambda f: f["age"], frame)]:
        with pytest.raises(TypeError, match="counterfactual"):
            pertinent_negative(predict, x, black_box=True)
