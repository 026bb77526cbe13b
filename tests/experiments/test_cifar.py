import functools
import hashlib
import http.server
import json
import shutil
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from PIL import Image
from scipy import stats

from experiments.cifar import authors, dataset, resnet, training, verdicts
from experiments.cifar.photos import read_photo
from experiments.commands import cem, survey
from experiments.common.files import Checkpoint, InputError
from tests.support import SHARED, exhaustive, needs_shared

PIXELS = np.random.default_rng(0).integers(0, 256, (10, 32, 32, 3), np.uint8)
LABELS = np.arange(10, dtype=np.uint8)


@pytest.fixture
def official(tmp_path):
    (folder := tmp_path / "cifar" / "cifar-10-batches-bin").mkdir(parents=True)
    records = np.c_[LABELS, PIXELS.transpose(0, 3, 1, 2).reshape(10, -1)]
    for name in ("data_batch_1.bin", "test_batch.bin"):
        (folder / name).write_bytes(records.tobytes())
    return folder.parent


@pytest.mark.parametrize("packing", [None, "gztar", "zip"])
def test_both_layouts_load_packed_or_not(tmp_path, official, packing):
    for pixels, name in zip(PIXELS, dataset.CLASSES, strict=True):
        (folder := tmp_path / "pictures" / "test" / name).mkdir(parents=True)
        Image.fromarray(pixels).save(folder / "0.png")
    for source in (official, tmp_path / "pictures"):
        if packing:
            source = tmp_path / shutil.make_archive(source, packing, source)
        np.testing.assert_equal(
            tuple(dataset.load_cifar10(source, "test")), (PIXELS, LABELS)
        )


def test_a_truncated_batch_is_refused(official):
    (path := next(official.rglob("test_batch.bin"))).write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="truncated"):
        dataset.load_cifar10(official, "test")


def test_a_download_is_kept_only_with_the_right_checksum(tmp_path, official):
    archive = tmp_path / shutil.make_archive(official, "gztar", official)
    handler = functools.partial(
        http.server.SimpleHTTPRequestHandler, directory=tmp_path
    )
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, cache = (
            f"http://127.0.0.1:{server.server_port}/{archive.name}",
            tmp_path / "cache",
        )
        with pytest.raises(InputError, match="could not download"):
            dataset.download(cache, url, "0" * 64)
        assert not list(cache.iterdir())
        path = dataset.download(
            cache, url, hashlib.sha256(archive.read_bytes()).hexdigest()
        )
        server.shutdown()
    np.testing.assert_array_equal(dataset.load_cifar10(path, "train").pixels, PIXELS)


@pytest.mark.parametrize(
    "mode", ["RGB", "L", "P", "RGBA", "LA", "CMYK", "I;16", "rotated"]
)
def test_a_photo_is_read_upright_however_it_was_saved(tmp_path, mode):
    grey = np.zeros((90, 150), np.uint8)
    grey[:45] = 102
    image, path = Image.fromarray(grey), tmp_path / "photo.tiff"
    if mode == "rotated":
        (exif := Image.Exif())[0x0112] = 6
        image.rotate(90, expand=True).save(path := tmp_path / "photo.jpg", exif=exif)
    elif mode == "I;16":
        Image.fromarray(grey.astype(np.uint16) * 257).save(path)
    else:
        image.convert(mode).save(path)
    photo = read_photo(path)
    np.testing.assert_allclose(photo[:12], np.full((12, 32, 3), 102), atol=3)
    np.testing.assert_allclose(photo[20:], 0, atol=3)


@exhaustive
def test_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(resnet, "WIDTHS", (4, 8))
    images = dataset.Images(PIXELS, LABELS.astype("i4"))
    train = functools.partial(training.train, images, epochs=2, batch_size=5, seed=0)
    first_epoch = tmp_path / "first.npz"

    class Copying(Checkpoint):
        def update(self, arrays):
            super().update(arrays)
            if arrays["epoch"] == 1:
                shutil.copy(self.path, first_epoch)

    unbroken = train(Copying(tmp_path / "unbroken.npz", {}))
    resumed = train(Checkpoint(first_epoch, {}))
    jax.tree.map(np.testing.assert_array_equal, nnx.state(unbroken), nnx.state(resumed))
    resnet.save_weights(resumed, tmp_path / "weights.npz")
    x = dataset.to_unit_range(PIXELS)
    np.testing.assert_allclose(
        resnet.load_classifier(tmp_path / "weights.npz")(x),
        resnet.as_classifier(unbroken)(x),
        atol=1e-5,
    )


@needs_shared
def test_the_authors_weights_and_ours_reach_their_accuracy():
    test = dataset.load_cifar10(SHARED / "cifar10-test-1000", "test")
    authors = resnet.load_classifier(SHARED / "paper-resnet20.npz")
    assert (training.predict_labels(authors, test.pixels) == test.labels).sum() == 918
    assert (
        training.predict_labels(resnet.load_classifier(), test.pixels) == test.labels
    ).mean() >= 0.85


def test_explain_draws_the_cat_with_the_shipped_weights(run, tmp_path):
    status, out, _ = run("explain")
    assert status == 0
    assert "Input: cat" in out
    assert "Pertinent positive: cat" in out
    assert "values changed" in out
    assert (tmp_path / "results/explain.png").exists()


def nearest_image(_=None):
    """A cheap classifier that gets all of `PIXELS` right."""
    templates = dataset.to_unit_range(PIXELS).reshape(10, -1) - 0.5
    return jax.jit(lambda x: jnp.reshape(x, (len(x), -1)) @ templates.T / 30)


def test_survey_counts_valid_explanations(run, tmp_path, official, monkeypatch):
    monkeypatch.setattr(survey, "load_classifier", nearest_image)
    assert run("survey", "--data", official, "--images", 2)[0] == 0
    results = json.loads((tmp_path / "results/survey.json").read_text())["results"]
    assert results["accuracy"] == 1
    assert results["PN"]["valid"] == results["PP"]["valid"] == 2


@exhaustive
def test_cem_starts_each_method_at_the_papers_loss(
    run, tmp_path, official, monkeypatch
):
    monkeypatch.setattr(cem, "load_classifier", nearest_image)
    monkeypatch.setattr(cem, "METHODS", ("exp_md",))
    assert run("cem", "--data", official, "--per-class", 1, "--iterations", 10)[0] == 0
    curves = json.loads((tmp_path / "results/cem.json").read_text())["results"][
        "curves"
    ]
    logits = np.sort(nearest_image()(dataset.to_unit_range(PIXELS)))
    assert len(curves) == 3 * 4
    for name, curve in curves.items():
        expected = (logits[:, -1] - logits[:, -2]).mean() if "PN" in name else 0
        assert curve["mean_objective"][0] == pytest.approx(expected, abs=2e-3)


def test_the_authors_positive_lies_between_the_mean_colour_and_the_image():
    images = dataset.to_unit_range(PIXELS)
    positive, negative = (
        authors.problems(k, images, np.arange(10), 0.5) for k in ("PP", "PN")
    )

    def pixels(x):
        return x * np.array(resnet.CHANNEL_STD) + resnet.CHANNEL_MEAN

    np.testing.assert_allclose(
        pixels(positive.lower + positive.upper), images, atol=1e-6
    )
    assert not np.any(positive.lower * positive.upper)
    assert not positive.base.any()
    for bound, value in ((negative.lower, 0), (negative.upper, 1)):
        np.testing.assert_allclose(pixels(negative.base + bound), value, atol=1e-6)


@exhaustive
def test_training_mode_cannot_see_an_images_contrast():
    x, model = (
        authors.normalised(dataset.to_unit_range(PIXELS[:2])),
        resnet.load_model(),
    )
    own, stored = (authors.classifier(model, training=t) for t in (True, False))
    np.testing.assert_allclose(own(x / 4), own(x), atol=0.02)
    assert np.abs(stored(x / 4) - stored(x)).max() > 1
    np.testing.assert_allclose(
        stored(x),
        resnet.load_classifier()(dataset.to_unit_range(PIXELS[:2])),
        atol=1e-3,
    )


def test_a_paired_interval_is_scipys():
    first, second = np.random.default_rng(0).normal([[0], [1]], 1, (2, 30))
    interval = verdicts.paired_interval(first, second)
    np.testing.assert_allclose(
        interval[1:], stats.ttest_rel(first, second).confidence_interval()
    )
    assert interval.verdict == "lower"
    assert verdicts.paired_interval(first, first).verdict == "unsettled"


def test_a_report_of_an_older_release_opens(run):
    status, out, _ = run(
        "cem", "--report", Path(__file__).parents[2] / "docs/results/cem.json"
    )
    assert status == 0
    assert "147.11 (12)" in out
    assert "exp_md − ada_md" in out
