"""A mask with no pattern spends its weights on the channels that matter to the model's outputs."""

import numpy as np
import onnx
from calibration import Trial, images, weights
from onnx_models import arrays, model, node

CHANNELS = 16


def pruned_filters(folder, gains):
    """The first layer's channels are `gains` times as large, and the second layer undoes that."""
    folder.mkdir()
    tensors = {
        "w0": weights(CHANNELS, 8, 3, 3) * gains[:, None, None, None],
        "w1": weights(8, CHANNELS, 1, 1) / gains[:, None, None],
    }
    nodes = [node("Conv", "x w0", "a"), node("Relu", "a", "b"), node("Conv", "b w1")]
    fitted = {"x": images(64, 8, 12, 12)}
    trial = Trial(folder, model(nodes, tensors, fitted), fitted, {"x": images(16, 8, 12, 12, seed=1)})
    error = trial.prune("--sparsity=0.7", "--layer=@0")
    return error, np.count_nonzero(arrays(onnx.load(trial.output))["w0"], axis=(1, 2, 3))


def test_small_channels_that_matter_keep_their_weights(tmp_path):
    gains = np.ones(CHANNELS, np.float32)
    even_error, _ = pruned_filters(tmp_path / "even", gains)
    gains[::2] = 4
    error, kept = pruned_filters(tmp_path / "uneven", gains)
    assert kept[1::2].sum() > 0.25 * kept.sum()
    assert error < 1.4 * even_error
