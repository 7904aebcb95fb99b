"""Compare the program's scores with those of LiteRT's reference kernels, bit for bit.

python ask_litert.py MODEL IMAGES SCORES
"""

import sys

import numpy as np
from ai_edge_litert.interpreter import Interpreter, OpResolverType  # type: ignore[import-untyped, unused-ignore]


def main() -> None:
    model, images, printed = sys.argv[1:]
    interpreter = Interpreter(model, experimental_op_resolver_type=OpResolverType.BUILTIN_REF)
    interpreter.allocate_tensors()
    first, last = interpreter.get_input_details()[0], interpreter.get_output_details()[0]
    expected = []
    for image in np.fromfile(images, np.int8).reshape(-1, *first["shape"]):
        interpreter.set_tensor(first["index"], image)
        interpreter.invoke()
        expected.append(interpreter.get_tensor(last["index"])[0])

    scores = np.loadtxt(printed, np.int8)
    if not np.array_equal(scores, expected):
        sys.exit(f"{printed} differs from LiteRT's scores")
    # The images go through the classes in turn.
    count, classes = scores.shape
    right = (scores.argmax(axis=1) == np.arange(count) % classes).sum()
    print(f"{printed}: the same bits as LiteRT, and {right} of {count} right")


if __name__ == "__main__":
    main()
