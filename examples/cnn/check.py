"""Compare the program's scores with ONNX Runtime's for the pruned model.

python check.py FOLDER SCORES
"""

import sys
from pathlib import Path

import numpy as np
import onnxruntime  # type: ignore[import-untyped, unused-ignore]

TOLERANCE = 1e-4


def main() -> None:
    folder, scores = Path(sys.argv[1]), np.loadtxt(sys.argv[2])
    labels, images = np.load(folder / "labels.npy"), np.fromfile(folder / "images.raw", np.float32)
    results = {"the program": scores}
    for name in ("pruned.onnx", "model.onnx"):
        session = onnxruntime.InferenceSession(str(folder / name))
        results[name] = session.run(None, {"image": images.reshape(-1, *session.get_inputs()[0].shape[1:])})[0]
    for name, result in results.items():
        print(f"{name}: {(result.argmax(axis=1) == labels).sum()} of {len(labels)} right")
    difference = np.abs(scores - results["pruned.onnx"]).max()
    print(f"largest difference from pruned.onnx: {difference:.1e}")
    if not difference <= TOLERANCE:
        sys.exit("the program does not compute the pruned model")


if __name__ == "__main__":
    main()
