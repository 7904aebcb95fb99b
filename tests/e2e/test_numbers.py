"""Whole models give exact results where floats can hold them, and right ones at the ends of their ranges."""

import numpy as np
import pytest
from harness import refusal, spc
from networks import Network
from onnx.reference import ReferenceEvaluator
from onnx_models import save
from whole_model import assert_close, compile_model, programs, quantise, runtime_outputs

MACHINES = ["rv64-128", "c", "mse"]
NAN_INPUT = 3


def evaluated(source, feeds, folder):
    np.savez(folder / "in.npz", **feeds)
    spc("run", source, "--input", folder / "in.npz", "-o", folder / "out.npz")
    return dict(np.load(folder / "out.npz"))


def results(folder, model, feeds, machines=MACHINES):
    """The outputs of the evaluator, and of the code on each machine."""
    source = save(folder, model)
    found = {name: program(feeds) for name, program in programs(source, folder, machines).items()}
    return found | {"the evaluator": evaluated(source, feeds, folder)}


def exact_powers():
    """Bases, exponents and powers, all of which floats hold."""
    cases = [(2.0, power, 2.0**power) for power in range(-149, 128)]
    for root in [*range(3, 300), 4095]:
        for power in range(1, 25):
            if root**power < 2**24:
                cases += [(root, power, root**power), (-root, power, (-root) ** power)]
                cases += [(root**2, power / 2, root**power), (root / 64, power, (root / 64) ** power)]
    cases += [(10, power, 10**power) for power in range(11)]
    return np.float32(cases).T.copy()


def test_powers_are_exact_or_within_one_unit(tmp_path):
    net = Network()
    bases, exponents, powers = exact_powers()
    special = np.float32([0, -0.0, 1, -1, 0.5, -0.5, 2, -2, 3, -3, 1e-45, 3e38, -3e38, np.inf, -np.inf, np.nan])
    others = np.exp(net.normal(2000, deviation=3)), net.normal(2000, deviation=8)
    x = np.concatenate([np.repeat(special, len(special)), others[0]])
    y = np.concatenate([np.tile(special, len(special)), others[1]])
    model, feeds = net.finish(
        exact=net.add("Pow", net.input("bases", bases), net.input("exponents", exponents)),
        other=net.add("Pow", net.input("x", x), net.input("y", y)),
        whole=net.add("Cast", net.add("Pow", np.float32(2), net.input("n", np.arange(31, dtype="f"))), to=6),
    )
    with np.errstate(all="ignore"):
        right = np.power(x.astype(float), y).astype(np.float32)
    for name, found in results(tmp_path, model, feeds, [*MACHINES, "native"]).items():
        np.testing.assert_array_equal(found["exact"], powers, name)
        np.testing.assert_array_equal(found["whole"], 2 ** np.arange(31), name)
        np.testing.assert_allclose(found["other"], right, rtol=3e-7, atol=2e-45, err_msg=name)


def test_a_mean_of_equal_integers_is_exact(tmp_path):
    net, levels = Network(), np.arange(100, dtype=np.float32)
    rows = net.input("rows", np.repeat(levels, 41).reshape(100, 41))
    image = net.input("image", np.repeat(levels, 49).reshape(1, 100, 7, 7))
    pool = {"kernel_shape": [7, 3], "pads": [3, 1, 3, 1]}
    model, feeds = net.finish(
        floor=net.add("Floor", net.add("ReduceMean", rows, axes=[1])),
        mean=net.add("ReduceMean", net.add("Neg", rows), axes=[1]),
        whole=net.add("GlobalAveragePool", image),
        pooled=net.add("AveragePool", image, **pool),
        quotient=net.add("Div", net.input("multiples", 41 * levels), np.float32(41)),
    )
    for name, found in results(tmp_path, model, feeds).items():
        found["mean"] = -found["mean"]
        for output, array in found.items():
            assert (array.reshape(100, -1) == levels[:, None]).all(), (name, output)


def test_factors_that_weights_cannot_take(tmp_path):
    net, outputs = Network(), {}
    # The sizes of the inputs and of the weights, and then the factors.
    cases = {
        "large": (1e-25, 1e20, [1e20]),
        "small": (1e25, 1e-25, [1e-25]),
        "twice": (1e-30, 1e25, [1e9, 1e9]),
        "edge": (1e-30, 1e37, [1e3]),
    }
    for name, (input_size, weight_size, factors) in cases.items():
        x = net.input(f"x_{name}", net.normal(5, 16, deviation=input_size))
        outputs[name] = net.add("MatMul", x, net.normal(16, 12, deviation=weight_size))
        for factor in factors:
            outputs[name] = net.add("Mul", outputs[name], np.float32(factor))
    model, feeds = net.finish(**outputs)
    # ONNX Runtime folds such factors too.
    expected = dict(zip(outputs, ReferenceEvaluator(model).run(None, feeds), strict=True))
    assert all(np.isfinite(array).all() and array.all() for array in expected.values())
    for name, found in results(tmp_path, model, feeds).items():
        assert_close(found, expected, name)


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


FUNCTIONS = {
    "Sinh": np.sinh,
    "Cosh": np.cosh,
    "Tanh": np.tanh,
    "Asinh": np.arcsinh,
    "Acosh": np.arccosh,
    "Atanh": np.arctanh,
    "Atan": np.arctan,
    "Asin": np.arcsin,
    "Acos": np.arccos,
    "Exp": np.exp,
    "Log": np.log,
    "Sigmoid": sigmoid,
    "Softplus": lambda x: np.logaddexp(x, 0),
    "Elu": lambda x: np.where(x < 0, np.expm1(x), x),
    "Celu": lambda x: np.where(x < 0, np.expm1(x), x),
}


def test_functions_over_their_whole_ranges(tmp_path):
    sizes = np.concatenate([np.geomspace(1e-36, 3.4e38, 300), np.arange(0, 110, 0.25), [1 - 1e-7, 1 + 1e-7, np.inf]])
    net = Network()
    x = net.input("x", np.float32([*sizes, *-sizes]))
    outputs = {name: net.add(name, x) for name in FUNCTIONS}
    model, feeds = net.finish(**outputs, swish=net.add("Mul", x, outputs["Sigmoid"]))
    with np.errstate(all="ignore"):
        exact = feeds["x"].astype(float)
        expected = {name: function(exact).astype(np.float32) for name, function in FUNCTIONS.items()}
        swish = exact * sigmoid(exact)
    for machine, found in results(tmp_path, model, feeds).items():
        for name, right in expected.items():
            np.testing.assert_allclose(found[name], right, rtol=1e-5, atol=2.0**-125, err_msg=f"{name} on {machine}")
        np.testing.assert_allclose(found["swish"], swish, rtol=1e-5, atol=1e-35, err_msg=machine)


def classifier(shape):
    """Its Relu would turn a NaN into 0."""
    net = Network()
    x = net.input("x", net.normal(*shape))
    if len(shape) == 2:
        scores = net.linear(net.add("Relu", net.linear(x, shape[1], 12)), 12, 3)
    else:
        scores = net.classifier(net.add("Relu", net.conv(x, shape[1], 8, 3, stride=2)), 8, 3)
    return net.finish(y=net.add("Softmax", scores))


def with_number(feeds, place, number):
    x = feeds["x"].copy()
    x.flat[place] = number
    return {"x": x}


# An input that crowds the cache is checked by the loops that copy it for a layer, or that quantise it.
@pytest.mark.parametrize(
    ("shape", "form", "machines", "options"),
    [
        ((2, 17), None, [*MACHINES, "rv32"], []),
        ((2, 3, 61, 75), None, ["rv64-256", "c"], []),
        ((301, 45), None, ["rv64-128", "mse"], ["--cores=2"]),
        ((1, 3, 61, 75), "QDQ", ["rv64-128", "c"], ["--cores=2"]),
        ((1, 3, 6, 7), "QDQ", ["ime"], []),
        ((2, 17), "dynamic", ["c"], []),
    ],
)
def test_a_nan_in_an_input_gives_a_status(tmp_path, shape, form, machines, options):
    model, feeds = classifier(shape)
    source = save(tmp_path, model)
    if form:
        quantise(source, tmp_path / "quantised.onnx", form, [feeds])
        source = tmp_path / "quantised.onnx"
    last = feeds["x"].size - 1
    for name, program in programs(source, tmp_path, machines, *options).items():
        np.testing.assert_allclose(
            program(feeds)["y"], runtime_outputs(source, feeds)["y"], atol=0.02 if form else 1e-5
        )
        for place in [0, last, *np.random.default_rng(0).integers(last, size=3)]:
            assert program.call(with_number(feeds, place, np.nan), [0])[0] == NAN_INPUT, (name, place)
        infinite = with_number(with_number(feeds, 0, np.inf), last, -np.inf)
        assert program.call(infinite, [0])[0] == 0, name


def test_run_names_a_nan_that_would_vanish(tmp_path):
    model, feeds = classifier((2, 17))
    source = save(tmp_path, model)
    quantise(source, tmp_path / "quantised.onnx", "QDQ", [feeds])
    scores = evaluated(source, with_number(feeds, 3, np.nan), tmp_path)["y"]
    assert np.isnan(scores[0]).all() and np.isfinite(scores[1]).all()
    for subject in (tmp_path / "quantised.onnx", compile_model(source, tmp_path / "rvv", "rvv")):
        assert "hold a NaN" in refusal("run", subject, "--input", tmp_path / "in.npz", "-o", tmp_path / "y.npz")


def test_nans_that_a_model_expects_or_carries_need_no_status(tmp_path):
    net = Network()
    x = net.input("x", np.float32([[1, np.nan, -2]]))
    scores = net.input("scores", np.float32([[1, np.nan, 2], [1, -np.inf, 1]]))
    filled = net.add("Where", net.add("IsNaN", x), np.float32(5), x)
    model, feeds = net.finish(y=net.add("Relu", filled), shares=net.add("Softmax", scores))
    for name, found in results(tmp_path, model, feeds).items():
        np.testing.assert_array_equal(found["y"], [[1, 5, 0]], name)
        np.testing.assert_allclose(found["shares"], [[np.nan] * 3, [0.5, 0, 0.5]], err_msg=name)


def test_loops_with_more_operands_than_pointers(tmp_path):
    """Slices of one chain that lie side by side are computed in one loop, which has the operands of both."""
    net, halves = Network(), []
    x = net.input("x", net.normal(3, 40))
    for start in range(2):
        half = net.add("Slice", x, *np.int64([[start], [40], [1], [2]]))
        for index in range(7):
            half = net.add("Add", half, net.input(f"term{start}_{index}", net.normal(3, 20)))
        halves.append(half)
    model, feeds = net.finish(y=net.add("Concat", *halves, axis=1))
    source = save(tmp_path, model)
    for name, program in programs(source, tmp_path, MACHINES).items():
        assert_close(program(feeds), runtime_outputs(source, feeds), name)


def test_a_loop_that_repeats_its_constants(tmp_path):
    """PRelu takes its operand three times, and after the Slice each of those has its own copy of the constants."""
    net = Network()
    y = x = net.input("x", net.normal(2, 40, 9, 13))
    for operator in ("Mul", "Add", "Sub", "Mul"):
        y = net.add(operator, y, net.normal(40, 1, 1))
    y = net.add("Add", net.add("PRelu", y, net.normal(40, 1, 1)), x)
    model, feeds = net.finish(y=net.add("Relu", net.add("Slice", y, *np.int64([[3], [40], [1], [2]]))))
    source = save(tmp_path, model)
    for name, program in programs(source, tmp_path, MACHINES).items():
        assert_close(program(feeds), runtime_outputs(source, feeds), name)
        assert program.call(with_number(feeds, 3 * 9 * 13, np.nan), [0])[0] == NAN_INPUT
