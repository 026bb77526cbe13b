"""Each explainer calls a model as its user does, and doubts what looks wrong."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, softmax

from expgrad_jax import explain
from tests.support import choose, extra

IMAGE = np.zeros((1, 12, 12, 1), np.float32)
IMAGE[:, 2:6, 2:6] = 1
EXPLAINERS = {
    "region": lambda f, x, **k: explain.region(f, x, background=0, steps=12, **k),
    "negative": lambda f, x, **k: explain.pertinent_negative(
        f, x, lower=0, upper=x.max(), **k
    ),
    "positive": explain.pertinent_positive,
}
each = pytest.mark.parametrize("explainer", EXPLAINERS.values(), ids=EXPLAINERS)


def logit(x):
    return 10 * (x[:, 2:6, 2:6].mean(axis=(1, 2, 3)) - 0.8)


@each
@pytest.mark.parametrize(
    ("dtype", "top"), [("uint8", 255), extra("float16", 1), extra("bool", 1)]
)
@pytest.mark.parametrize("chunk_size", [extra(1), 3])
def test_a_black_box_gets_the_users_dtype_and_batch(explainer, dtype, top, chunk_size):
    def predict(x):
        assert x.dtype == dtype
        assert len(x) <= chunk_size
        return logit(x.astype(float) / top)

    image = (IMAGE * top).astype(dtype)
    result = explainer(predict, image, black_box=True, chunk_size=chunk_size)
    assert result.found
    assert (predict(result.input) > 0) == result.new_label


@each
def test_a_model_that_scales_bytes_by_their_type_is_not_differentiated(explainer):
    def predict(x):
        return logit(x.astype("float32") / (255 if x.dtype == jnp.uint8 else 1))

    with pytest.raises(ValueError, match=r"answers uint8 .* `black_box=True`"):
        explainer(predict, np.uint8(255 * IMAGE))


@each
@pytest.mark.parametrize(
    ("outputs", "predict"),
    [
        extra("logits", lambda x: expit(logit(x))[:, None]),
        extra("logits", lambda x: softmax(np.c_[logit(x), -logit(x)], axis=1)),
        ("labels", lambda x: expit(logit(x))),
    ],
)
def test_outputs_of_another_kind_are_doubted(explainer, outputs, predict):
    with pytest.warns(UserWarning, match='outputs="probabilities"') as caught:
        explainer(predict, IMAGE, black_box=True, outputs=outputs)
    assert caught[0].filename == __file__


@each
@pytest.mark.parametrize("seed", choose(range(2), 0))
def test_dropout_left_on_is_noticed(explainer, seed):
    rng = np.random.default_rng(seed)
    with pytest.warns(UserWarning, match="is random"):
        explainer(
            lambda x: logit(x * (rng.random(x.shape) > 0.1) / 0.9),
            IMAGE,
            black_box=True,
        )


def test_a_random_model_of_a_table_is_noticed():
    rng, data = np.random.default_rng(0), np.arange(100.0)[:, None]
    with pytest.warns(UserWarning, match="is random"):
        explain.counterfactual(
            lambda x: expit(x[:, 0] - 50 + rng.normal(size=len(x))), data[:1], data=data
        )
