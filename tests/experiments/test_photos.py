import json
import re

import huggingface_hub
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
from PIL import Image

from experiments.commands import region
from experiments.common import pictures
from experiments.common.files import InputError
from tests.support import exhaustive

GREY = np.uint8(np.add.outer(np.arange(40) * 3, np.arange(90)))
UPRIGHT = Image.fromarray(GREY).convert("RGB")
SIDEWAYS = Image.Exif()
SIDEWAYS[0x0112] = 6
SAVED = {
    "grey.png": lambda path: Image.fromarray(GREY).save(path),
    "deep.png": lambda path: Image.fromarray(np.uint16(GREY) * 257).save(path),
    "print.jpg": lambda path: UPRIGHT.convert("CMYK").save(path),
    "turned.jpg": lambda path: UPRIGHT.rotate(90, expand=True).save(
        path, exif=SIDEWAYS
    ),
    "clear.png": lambda path: Image.fromarray(np.dstack([0 * GREY, 255 - GREY])).save(
        path
    ),
    "huge.jpg": lambda path: Image.fromarray(GREY).resize((10_800, 4800)).save(path),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_photo_reads_alike_however_it_is_saved(tmp_path, name):
    SAVED[name](tmp_path / name)
    image = pictures.read_whole(tmp_path / name, 60)
    np.testing.assert_allclose(image, np.asarray(UPRIGHT) / 255, atol=0.03)


def test_a_huge_or_false_picture_is_refused(tmp_path):
    for side in (11_500, 14_000):
        Image.new("1", (side, side)).save(path := tmp_path / "a.png")
        with pytest.raises(InputError, match="120 megapixels"):
            pictures.read_whole(path, 60)
    path.write_text("hello")
    with pytest.raises(InputError, match="not a picture"):
        pictures.read_whole(path, 60)


def test_a_failed_download_says_what_to_do(run, monkeypatch):
    def offline(*_):
        raise ConnectionError

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    assert "give --model a folder" in run("region")[2]


@pytest.fixture
def folder(tmp_path):
    """A tiny ResNet with random weights."""
    rng, weights = np.random.default_rng(0), {}
    for conv, inputs in {"conv1": 3, "layer1.0.conv1": 4, "layer1.0.conv2": 4}.items():
        weights[f"{conv}.weight"] = rng.normal(size=(4, inputs, 3, 3))
        for part in ("weight", "bias", "running_mean", "running_var"):
            weights[f"{conv.replace('conv', 'bn')}.{part}"] = np.ones(4)
    weights |= {"fc.weight": rng.normal(size=(2, 4)), "fc.bias": np.zeros(2)}
    (folder := tmp_path / "model").mkdir()
    safetensors.numpy.save_file(weights, folder / "model.safetensors")
    (folder / "config.json").write_text('{"label_names": ["yin", "yang"]}')
    return folder


def test_region_draws_with_a_local_model(run, tmp_path, folder):
    status, out, _ = run("region", "--model", folder, "--area", 0.2)
    assert status == 0
    assert out.startswith("The photo: y")
    assert (tmp_path / "results/region.png").read_bytes().startswith(b"\x89PNG")


@exhaustive
def test_regions_gives_each_baseline_the_same_area(run, tmp_path, folder):
    UPRIGHT.save(folder / "1_grey.png")
    assert run("regions", folder, "--model", folder, "--judge", folder)[0] == 0
    results = json.loads((tmp_path / "results/regions.json").read_text())["results"]
    for method in ("centre", "activation-map", "occlusion"):
        assert results[method]["area"] == pytest.approx([0.1], abs=1e-3)
    assert results["smallest"]["model"] == [1]


def test_region_takes_a_label_by_name_or_number(run, folder):
    assert "such as yang (1)" in run("region", "--model", folder, "--label", "yong")[2]
    assert [
        region._class_number(x, ["tabby", "red fox"]) for x in ("0", "Red_Fox")
    ] == [0, 1]


@exhaustive
def test_a_removal_is_no_near_tie(run, monkeypatch):
    def network(_, images):
        lead = 12 * (images[:, 60:120, 100:200].std(axis=(1, 2, 3)) - 0.2)
        return jnp.stack([0 * lead, lead, lead - 9], axis=1)

    monkeypatch.setattr(region.hub, "load_resnet", lambda _: None)
    monkeypatch.setattr(region.ResNet, "__call__", network)
    monkeypatch.setattr(
        region.pictures,
        "read_whole",
        lambda *_: np.float32(np.indices((224, 224, 3))[0] % 2),
    )
    out = run("region", "--label", 1)[1]
    rival, own = re.search(
        r"Without this .* of the area: class 0 \D+(\d+)%\), class 1 \D+([\d.]+)%", out
    ).groups()
    assert int(rival) >= 80 >= 4 * float(own)
