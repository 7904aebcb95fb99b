"""--plot and --report."""

import base64
import io
from html.parser import HTMLParser

import numpy as np
import onnx
import pytest
import scipy.sparse
from harness import FIXTURES, random_weights, refusal, report, spc, write_mtx
from PIL import Image

WEIGHT, PADDING = (23, 78, 166), (245, 166, 76)


def pixels(source):
    return np.asarray(Image.open(source).convert("RGB"))


def mask(image, color):
    return (image == color).all(axis=2)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures, self.links = set(), [], [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "img":
            picture = pixels(io.BytesIO(base64.b64decode(attributes["src"].split(",")[1])))
            self.pictures.append((attributes["alt"].split(":")[0], picture))

    def handle_data(self, data):
        self.text.append(data.strip())


def test_the_plot_is_the_pattern(tmp_path):
    pattern = random_weights(32, 32) > 0.5
    spc("inspect", write_mtx(tmp_path / "w.mtx", pattern), "--plot", tmp_path / "w.png")
    assert (mask(pixels(tmp_path / "w.png"), WEIGHT)[48 + 16 : 48 + 1024 : 32, 32:1040:32] == pattern).all()


def test_a_matrix_of_millions_of_rows_is_drawn(tmp_path):
    size, places = 200_000_000, np.arange(0, 200_000_000, 50_000)
    diagonal = scipy.sparse.coo_array((np.ones(len(places)), (places, places)), shape=(size, size))
    spc("inspect", write_mtx(tmp_path / "w.mtx", diagonal), "--plot", tmp_path / "w.png")
    assert (~mask(pixels(tmp_path / "w.png"), (255, 255, 255))[48:1072, 16:1040] == np.eye(1024)).all()


@pytest.mark.parametrize(
    ("command", "entries", "padding"),
    [
        ("compile --target=sextans --pes=8 --distance=3", 5, 8 * 7 - 5),
        ("compile --target=mentor --distance=1", 5, 5),
        ("pack --format=sorpack", 5, 3),
        ("pack --format=spsa --block=4x4", 5, 3),
    ],
)
def test_a_build_folder_shows_its_padding(tmp_path, command, entries, padding):
    write_mtx(tmp_path / "w.mtx", np.array([[1, 2, 3, 0], [0, 0, 0, 4], [5, 0, 0, 0], [0, 0, 0, 0]]))
    spc(*command.split(), "w.mtx", cwd=tmp_path)
    spc("inspect", "spc-out", "--plot=w.png", cwd=tmp_path)
    packed = pixels(tmp_path / "w.png")[:, 16 + 512 + 8 :]
    assert mask(packed, PADDING).sum() / mask(packed, WEIGHT).sum() == pytest.approx(padding / entries, rel=0.02)


def test_the_page_stands_alone_and_has_the_reports_figures(tmp_path):
    model = onnx.load(FIXTURES / "model.onnx")
    model.graph.node[4].name = '<script>alert("&")</script>'
    onnx.save(model, tmp_path / "m.onnx")
    np.savez(tmp_path / "samples.npz", image=random_weights(40, 3, 8, 8))
    options = ["--target=rvv", "--nm=2:4", "--calibration=samples.npz", "--report=r.html"]
    figures, page = report("compile", "m.onnx", *options, cwd=tmp_path), Page(tmp_path / "r.html")
    assert "script" not in page.tags and model.graph.node[4].name in page.text
    assert all(link.startswith(("data:image/png;", "#")) for link in page.links)
    assert [stage for stage, _ in page.pictures] == ["input", "packed", *["input", "pruned", "packed"] * 3]
    assert f"{figures['accuracy']['error']:.4f}" in page.text
    for layer in figures["layers"][1:]:
        assert {layer["name"], f"{layer['error']:.4f}", f"{layer['stats']['modelled_cycles']:,}"} <= set(page.text)


@pytest.mark.parametrize(
    ("command", "stages", "inked"),
    [("prune --nm=1:4", ["input", "pruned"], 0.25), ("reorder", ["input", "reordered"], 1), ("inspect", ["input"], 1)],
)
def test_a_pipe_gets_a_page_too(tmp_path, command, stages, inked):
    spc(*command.split(), "--report=r.html", input=(FIXTURES / "w.mtx").read_bytes(), cwd=tmp_path)
    pictures = Page(tmp_path / "r.html").pictures
    assert [stage for stage, _ in pictures] == stages
    assert mask(pictures[-1][1], WEIGHT).mean() == inked


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("inspect --plot=w.mtx", "ends in .png"),
        ("inspect --plot=missing/w.png", "cannot write"),
        ("pack --nm=2:4 --report=w.mtx", "ends in .html"),
        ("pack --report=r.html", "add --nm"),
        ("advise --report=r.html", "--report applies to"),
    ],
)
def test_a_refusal_leaves_nothing(tmp_path, arguments, words):
    assert words in refusal(*arguments.split(), FIXTURES / "w.mtx", cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_only_so_many_layers_are_drawn_and_the_page_may_lie_in_a_new_folder(tmp_path):
    np.savez(tmp_path / "w.npz", **{f"w{at}": random_weights(1, 8, seed=at) for at in range(520)})
    assert "first 512 layers" in str(report("inspect", tmp_path / "w.npz", "--plot", tmp_path / "w.png")["warnings"])
    spc("pack", "--format=csr", tmp_path / "w.npz", "-o", tmp_path / "out", "--report", tmp_path / "out/r.html")
    assert (tmp_path / "out/r.html").read_text().count("<img") == 2 * 512
