"""What a refit does for images: it varies them, leans on neighbouring taps, and holds only some at a time."""

import numpy as np
import onnx
import pytest
from calibration import Trial, weights
from harness import random_weights, spc
from onnx_models import arrays, model, node, session
from scipy.ndimage import gaussian_filter

NM = "--nm=2:4"
IMAGES, ROWS = np.zeros((1, 1, 1, 1), np.float32), np.zeros((1, 1), np.float32)


def smooth(count, channels, side, seed=0):
    """Images whose neighbouring pixels are alike, as those of a photograph are."""
    pixels = gaussian_filter(random_weights(count, channels, side, side, seed=seed), (0, 0, 2, 2), mode="wrap")
    return pixels / pixels.std()


def error_of(folder, proto, fitted, measured, *options):
    folder.mkdir()
    return Trial(folder, proto, {"x": fitted}, {"x": measured}).prune(NM, *options)


def flat_product(inputs, like=IMAGES):
    nodes = [node("Flatten", "x", "f"), node("MatMul", "f w")]
    return model(nodes, {"w": weights(inputs, 16)}, {"x": like}, {"y": ROWS})


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 2, 3, 1)], ids=["channels first", "channels last"])
def test_a_few_colour_images_go_further_than_the_same_numbers_in_rows(tmp_path, axes):
    fitted, measured = (smooth(count, 3, 16, seed).transpose(axes) for seed, count in enumerate([24, 200]))
    as_images = error_of(tmp_path / "images", flat_product(768), fitted, measured)
    as_rows = error_of(tmp_path / "rows", flat_product(768, ROWS), fitted.reshape(24, -1), measured.reshape(200, -1))
    assert as_images < 0.75 * as_rows


def test_spectrograms_are_fitted_where_their_bands_are(tmp_path):
    """Every second band is silent, so a fit can be exact unless it sees the bands shifted."""
    fitted, measured = (random_weights(count, 1, 16, 16, seed=count) for count in (32, 64))
    for samples in (fitted, measured):
        samples[..., ::2] = 0
    assert error_of(tmp_path / "bands", flat_product(256), fitted, measured) < 0.2


def test_neighbouring_taps_make_up_for_a_weight_in_channels_that_the_samples_never_used(tmp_path):
    proto = model([node("Conv", "x w")], {"w": weights(16, 32, 3, 3)}, {"x": IMAGES})
    fitted, measured = smooth(16, 32, 12), smooth(16, 32, 12, seed=1)
    fitted[:, 16:] = 0
    measured[:, :16] = 0
    by_size = error_of(tmp_path / "magnitude", proto, fitted, measured, "--method=magnitude")
    assert error_of(tmp_path / "refit", proto, fitted, measured) < 0.7 * by_size


def pointwise_stack(depth, width):
    nodes, tensors, value = [], {}, "x"
    for at in range(depth):
        tensors |= {f"w{at}": 1.4 * weights(width, width, 1, 1, seed=at), f"b{at}": random_weights(width, seed=at) / 9}
        nodes += [node("Conv", f"{value} w{at} b{at}", f"c{at}"), node("Relu", f"c{at}", value := f"r{at}")]
    return model([*nodes[:-1], node("Identity", f"c{depth - 1}")], tensors, {"x": IMAGES})


def test_channels_keep_their_mean_and_their_spread_with_the_biases_unchanged(tmp_path):
    """Least squares alone would leave these channels five sixths of their spread."""
    trial = Trial(tmp_path, pointwise_stack(6, 32), {"x": smooth(64, 32, 16)}, {"x": smooth(64, 32, 16, seed=1)})
    trial.prune(NM)
    dense, pruned = (session(path).run(None, trial.measured)[0] for path in (trial.source, trial.output))
    spread = dense.std((0, 2, 3))
    assert np.median(pruned.std((0, 2, 3)) / spread) == pytest.approx(1, abs=0.06)
    assert np.median(abs(pruned - dense).mean((0, 2, 3)) / spread) > 0.2
    assert np.median(abs((pruned - dense).mean((0, 2, 3))) / spread) < 0.05
    before, after = arrays(trial.proto), arrays(onnx.load(trial.output))
    assert all(np.array_equal(before[name], after[name]) for name in before if name.startswith("b"))


def test_images_whose_activations_pass_the_limit_take_turns(tmp_path):
    """All the samples at once would take 2 GiB at the second layer. Each batch must still count in the error."""
    nodes = [node("Conv", "x v", "a"), node("Conv", "a w", "b"), node("GlobalAveragePool", "b", "p")]
    tensors = {"v": weights(64, 4, 1, 1), "w": weights(64, 64, 1, 1), "u": weights(8, 64, 1, 1)}
    proto = model([*nodes, node("Conv", "p u")], tensors, {"x": IMAGES})
    trial = Trial(tmp_path, proto, {"x": smooth(140, 4, 112)}, {"x": smooth(90, 4, 112, seed=1)})
    trial.prune(NM, "--max-memory=1200M")
    assert trial.report["accuracy"]["measured_samples"] == 90


def test_varied_images_give_the_same_bytes_on_any_threads(tmp_path):
    trial = Trial(tmp_path, flat_product(768), {"x": smooth(24, 3, 16)}, {"x": smooth(8, 3, 16, seed=1)})
    for threads in (1, 3):
        spc("prune", trial.source, NM, *trial.samples, "--threads", threads, "-o", tmp_path / f"{threads}.onnx")
    assert (tmp_path / "1.onnx").read_bytes() == (tmp_path / "3.onnx").read_bytes()
