import jax.numpy as jnp
import numpy as np
import pytest

from expgrad_jax.explain import region
from tests.support import extra

IMAGES = np.float32(np.random.default_rng(0).random((2, 60, 90, 2)) / 5)
SPOTS = [np.s_[8:22, 60:80], np.s_[36:50, 10:30]]
for image, spot in zip(IMAGES, SPOTS, strict=True):
    image[spot] = 1
access = pytest.mark.parametrize("black_box", [False, True])


def brightness(images):
    """Class 1 needs about half of a spot."""
    return (images**4).sum(axis=(1, 2, 3)) / 56 - 5


def assert_honest(result, predict, images, background, remove):
    share = 1 - result.mask[..., None] if remove else result.mask[..., None]
    np.testing.assert_allclose(
        result.input, share * images + (1 - share) * background, 1e-6
    )
    np.testing.assert_array_equal(result.new_label, predict(result.input) > 0)
    np.testing.assert_array_equal(
        result.found, (result.new_label != result.label) == remove
    )
    np.testing.assert_allclose(result.area, result.mask.mean(axis=(1, 2)), 1e-6)


@access
@pytest.mark.parametrize("remove", [False, extra(True)])
@pytest.mark.parametrize("area", [0.08, extra(None)])
def test_the_region_is_the_spot_that_carries_the_label(area, remove, black_box):
    shown = []

    def predict(images):
        shown.append(len(images))
        return brightness(images)

    options = {"area": area, "remove": remove, "black_box": black_box}
    result = region(predict, IMAGES, background=0.0, **options)
    assert result.found.all()
    assert_honest(result, brightness, IMAGES, 0.0, remove)
    assert result.area.max() <= (area or 0.06)
    assert np.isin(result.mask, (0, 1)).mean() > 0.93
    for mask, spot in zip(result.mask, SPOTS, strict=True):
        assert mask[spot].sum() > 0.45 * mask.sum()
    assert not black_box or sum(shown) == result.queries.sum()


@access
@pytest.mark.parametrize("area", [0.1, extra(None)])
def test_a_constant_model_and_a_background_with_the_label(area, black_box):
    def constant(images):
        return jnp.full(len(images), 0.5)

    options = {"area": area, "black_box": black_box, "steps": 6}
    for predict, background, remove in [
        (constant, 0.0, False),
        (constant, 0.0, True),
        (brightness, 1.0, False),
    ]:
        result = region(
            predict, IMAGES, background=background, remove=remove, **options
        )
        assert_honest(result, predict, IMAGES, background, remove)
        assert not result.mask.any()
        assert result.found.all() != remove


def test_too_small_an_area_is_not_found_and_the_budget_holds():
    result = region(brightness, IMAGES, area=0.005, background=0.0, max_queries=40)
    assert not result.found.any()
    assert result.queries.max() <= 40
    assert_honest(result, brightness, IMAGES, 0.0, False)


def test_bytes_a_blurred_background_and_a_short_last_chunk():
    images = np.uint8(255 * IMAGES[[0, 1, 0]])
    result = region(lambda x: brightness(x / 255), images, area=0.1, chunk_size=2)
    assert result.found.all()
    outside = result.input[result.mask == 0]
    assert 0 < outside.std() < 0.6 * images.std()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"images": IMAGES[0]}, r"`image\[None\]`"),
        ({"images": np.ones((1, 3, 32, 32))}, "channels first"),
        ({"images": IMAGES * np.nan}, "`images` holds NaN"),
        ({"area": 10}, r"`area` must be in \(0, 1\]"),
        ({"label": 2}, "`label` must hold class indices"),
        ({"background": np.ones(7)}, "`background` must be"),
        ({"predict": lambda x: np.asarray(x).sum((1, 2))}, "black_box=True"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        region(**{"predict": brightness, "images": IMAGES} | options)
