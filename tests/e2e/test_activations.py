"""Pruning with each layer's own inputs, against the papers' rules written in NumPy."""

import io

import numpy as np
import pytest
import safetensors.numpy
from calibration import correlated, distance, images, weights
from harness import prune_nm, random_weights, read_mtx, refusal, report, spc, write_mtx
from onnx_models import evaluate, model, node

W, X, UNSEEN = weights(20, 160), correlated(600, 160), correlated(100, 160, seed=1)


def prune(folder, *options, matrix=W, x=X, unseen=UNSEEN):
    np.save(folder / "w.npy", matrix)
    np.savez(folder / "fit.npz", anything=x)
    np.save(folder / "eval.npy", unseen)
    samples = ["--calibration", folder / "fit.npz", "--eval", folder / "eval.npy"]
    found = report("prune", folder / "w.npy", "-o", folder / "p.npy", *samples, *options)
    return np.load(folder / "p.npy"), found["layers"][0]["error"]


def test_wanda_keeps_the_largest_weights_times_norms(tmp_path):
    scores = abs(W) * np.linalg.norm(X, axis=0)
    pruned, error = prune(tmp_path, "--nm=2:4", "--method=wanda")
    assert (pruned == np.where(prune_nm(scores, 2, 4) != 0, W, 0)).all()
    assert error == pytest.approx(distance(UNSEEN @ W.T, UNSEEN @ pruned.T), rel=1e-4)
    pruned, _ = prune(tmp_path, "--sparsity=0.75", "--method=wanda")
    assert (pruned == np.where(prune_nm(scores, 40, 160) != 0, W, 0)).all()


def test_sparsegpt_follows_its_paper(tmp_path):
    gram = X.T.astype(np.float64) @ X
    upper = np.linalg.cholesky(np.linalg.inv(gram + 0.01 * gram.diagonal().mean() * np.eye(160))).T
    w = W.astype(np.float64)
    for column in range(160):
        if column % 4 == 0:
            dropped = prune_nm(w[:, column : column + 4] / upper.diagonal()[column : column + 4], 2, 4) == 0
        w -= np.outer(w[:, column] * dropped[:, column % 4] / upper[column, column], upper[column])
    np.testing.assert_allclose(prune(tmp_path, "--nm=2:4", "--method=sparsegpt")[0], w, atol=1e-3)


def test_shared_masks_go_by_summed_magnitudes():
    np.save(stream := io.BytesIO(), W)
    pruned = np.load(io.BytesIO(spc("prune", "--nm=2:4", "--share-rows=4", input=stream.getvalue()).stdout))
    kept = prune_nm(abs(W).reshape(5, 4, 160).sum(1), 2, 4) != 0
    assert (pruned == np.where(kept.repeat(4, 0), W, 0)).all()


def test_samples_may_be_columns_or_sequences_and_weights_any_type(tmp_path):
    expected, error = prune(tmp_path, "--nm=2:4")
    for x in (X.T, X.reshape(6, 100, 160), X.astype(">f8")):
        assert (prune(tmp_path, "--nm=2:4", x=x)[0] == expected).all()
    for matrix in (W.astype(">f4"), np.asfortranarray(W), W.astype(np.float16), np.int8(W * 100)):
        pruned, own_error = prune(tmp_path, "--nm=2:4", matrix=matrix)
        assert pruned.dtype == matrix.dtype
        assert own_error == pytest.approx(distance(UNSEEN @ matrix.T, UNSEEN @ pruned.T), rel=1e-3)
        assert own_error < 1.3 * error


def test_a_permuted_matrix_is_fitted_under_its_map(tmp_path):
    w = W[:, :24]
    np.savez(tmp_path / "fit.npz", w=X[:, :24])
    source, options = write_mtx(tmp_path / "w.mtx", w), ["--nm=2:4", "--permute", "--calibration", tmp_path / "fit.npz"]
    (layer,) = report("pack", source, *options, "-o", tmp_path / "out", "--save-weights", tmp_path / "p.mtx")["layers"]
    spc("verify", tmp_path / "out", tmp_path / "p.mtx")
    x = UNSEEN[:, np.load(tmp_path / "p.col_map.npy")]
    assert distance(UNSEEN[:, :24] @ w.T, x @ read_mtx(tmp_path / "p.mtx").T) == pytest.approx(layer["error"], rel=0.25)


def test_safetensors_take_an_array_for_each_layer(tmp_path):
    tensors = {"fc.weight": W, "fc.bias": random_weights(20), "conv.weight": weights(8, 12, 3, 3)}
    safetensors.numpy.save_file(tensors, tmp_path / "m.safetensors")
    command = ["prune", "--nm=2:4", "m.safetensors", "-o", "p.safetensors", "--calibration=fit.npz"]
    np.savez(tmp_path / "fit.npz", fc=X)
    message = refusal(*command, cwd=tmp_path)
    assert "has no array `conv_weight`; supply the layer's input activations under that name as [samples, 12" in message
    np.savez(tmp_path / "fit.npz", fc=X[:, :7], conv_weight=images(64, 12, 6, 6))
    assert "found the shape [600, 7]; supply [samples, 160]" in refusal(*command, cwd=tmp_path)
    np.savez(tmp_path / "fit.npz", fc=X, conv_weight=images(64, 12, 6, 6))
    spc(*command, cwd=tmp_path)
    pruned, x = safetensors.numpy.load_file(tmp_path / "p.safetensors"), images(8, 12, 6, 6, seed=1)
    assert (pruned["fc.bias"] == tensors["fc.bias"]).all()
    filters = [tensors["conv.weight"], pruned["conv.weight"], prune_nm(tensors["conv.weight"], 2, 4, axis=1)]
    dense, fitted, plain = (evaluate(model([node("Conv", "x w")], {"w": w}, {"x": x}), x=x) for w in filters)
    assert distance(dense, fitted) < 0.6 * distance(dense, plain)


def test_inputs_that_never_move_do_no_harm(tmp_path):
    pruned, _ = prune(tmp_path, "--nm=2:4", x=np.zeros_like(X))
    assert (pruned == prune_nm(W, 2, 4)).all()
    for method in ("wanda", "sparsegpt", "refit"):
        pruned, _ = prune(tmp_path, "--nm=2:4", "--method", method, x=X[:1] * (np.arange(160) < 80))
        assert distance(W[:, 80:], pruned[:, 80:]) < 1.02 * distance(W[:, 80:], prune_nm(W, 2, 4)[:, 80:])


def test_max_error_holds_for_a_lone_matrix(tmp_path):
    errors = [prune(tmp_path, pattern)[1] for pattern in ("--nm=2:4", "--nm=1:4")]
    for most, share in [(0.9 * errors[0], 1), (0.9 * errors[1], 0.5), (1.1 * errors[1], 0.25)]:
        np.save(tmp_path / "w.npy", W)
        samples = ["--calibration=fit.npz", "--eval=eval.npy"]
        spc("prune", f"--max-error={most}", "w.npy", "-o", "p.npy", *samples, cwd=tmp_path)
        assert (np.load(tmp_path / "p.npy") != 0).mean() == share
