"""Real int8 TFLite models give LiteRT's bits on Zve32x under qemu, dense and at 2:4."""

import numpy as np
import pytest
from harness import CORPUS, needs_corpus
from microcontrollers import Firmware
from tflite_models import random_inputs, reference
from whole_model import compile_model

pytestmark = needs_corpus


@pytest.mark.parametrize("is_pruned", [False, True])
@pytest.mark.parametrize("name", ["kws_ref_model", "pretrainedResnet_quant", "vww_96_int8", "ad01_int8"])
def test_outputs_are_litert_s_at_every_vlen(tmp_path, name, is_pruned):
    source, saved = CORPUS.parent / f"tflite/{name}.tflite", tmp_path / "saved.tflite"
    if not source.exists():
        pytest.skip(f"there is no {source}")
    pruning = ["--nm=2:4", "--save-weights", saved] if is_pruned else []
    firmware = Firmware(compile_model(source, tmp_path / "out", "rvv", "--cpu=zve32x", *pruning), "zve32x")
    feeds = random_inputs(source)
    for vlen in (128, 256, 1024):
        np.testing.assert_equal(firmware.run([feeds], vlen), [reference(saved if is_pruned else source, feeds)])
