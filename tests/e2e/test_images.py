"""Folders of images give the model what Pillow and torchvision's rules give it, or a message that names the file."""

import io
import json
import os
import struct
import zlib

import numpy as np
import pytest
from calibration import weights
from harness import manifest, refusal, report, spc
from onnx import TensorProto, helper
from onnx_models import model, node, save, session
from PIL import Image, ImageOps

MEAN, STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
NORMALISED = ["--image-mean=0.485,0.456,0.406", "--image-std=0.229,0.224,0.225"]
ORIENTATION = 0x0112
# Pillow rounds between its two passes of resizing, and JPEG's decoders may differ in the last bit or two.
EXACT, RESIZED, LOSSY = 1e-6, 0.005, 0.012


def photo(width=40, height=30, seed=0):
    """Smooth colours with a fine grain, so that a shift, a mirror or aliasing shows."""
    random = np.random.default_rng(seed)
    smooth = Image.fromarray(random.integers(30, 220, (5, 5, 3), np.uint8)).resize((width, height), Image.BICUBIC)
    return Image.fromarray(np.uint8(np.clip(smooth + random.integers(-30, 30, (height, width, 1)), 0, 255)))


def write(path, image, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path, **options)
    return path


def encoded(image, kind, **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def declared(proto, shape, element=TensorProto.FLOAT):
    proto.graph.input[0].CopyFrom(helper.make_tensor_value_info("x", element, shape))
    return proto


def shorter_side(image, side, resample=Image.BILINEAR):
    return image.resize([side * length // min(image.size) for length in image.size], resample)


def middle(image, width, height, halve=round):
    left, top = halve((image.width - width) / 2), halve((image.height - height) / 2)
    return image.crop((left, top, left + width, top + height))


def channels_first(pixels):
    return np.moveaxis(np.asarray(pixels), -1, 0)[None]


def deviation(folder, expected, *options, shape=None, element=TensorProto.FLOAT):
    """How far what spc feeds a model from folder/photos is from `expected`, by a model that always gives that."""
    expected = np.asarray(expected, np.float32)
    like = {"x": expected}
    cast = node("Cast", "x", "real", to=TensorProto.FLOAT)
    shows = model([cast, node("Identity", "real")], {}, like)
    nodes = [cast, node("Mul", "real zero", "blank"), node("Add", "blank expected")]
    constant = model(nodes, {"zero": np.float32(0), "expected": expected}, like)
    for name, proto in {"shows.onnx": shows, "constant.onnx": constant}.items():
        save(folder, declared(proto, shape or expected.shape, element), name)
    arguments = ["--eval", folder / "photos", "--against", folder / "constant.onnx", *options]
    return report("eval", folder / "shows.onnx", *arguments)["accuracy"]["error"]


def classifier(classes=8, batch="batch", side=8):
    nodes = [node("Conv", "x w", "sums"), node("Relu", "sums", "maps"), node("Flatten", "maps", "flat")]
    tensors = {"w": weights(8, 3, 3, 3), "v": weights(8 * (side - 2) ** 2, classes)}
    proto = model([*nodes, node("MatMul", "flat v")], tensors)
    proto.graph.output[0].CopyFrom(helper.make_tensor_value_info("y", TensorProto.FLOAT, [batch, classes]))
    return declared(proto, [batch, 3, side, side])


def fill(folder, count, first=0):
    """Writes images that the classifier takes as they are, and returns them as an array."""
    images = [photo(8, 8, seed) for seed in range(first, first + count)]
    for number, image in enumerate(images):
        write(folder / f"{number:03}.png", image)
    return np.float32(np.concatenate([channels_first((np.asarray(image) / 255 - MEAN) / STD) for image in images]))


@pytest.mark.parametrize("size", [(97, 61), (61, 98), (16, 19), (16, 21), (9, 7), (1, 1), (400, 300)])
@pytest.mark.parametrize("resize", [None, 21])
def test_the_shorter_side_is_resized_and_the_middle_cropped(tmp_path, size, resize):
    write(tmp_path / "photos/a.png", photo(*size))
    pixels = np.asarray(middle(shorter_side(photo(*size), resize or 16), 16, 16))
    options = [f"--image-resize={resize}"] if resize else []
    assert deviation(tmp_path, channels_first(pixels), "--image-raw", *options) < RESIZED


def test_an_input_that_is_no_square_is_covered(tmp_path):
    write(tmp_path / "photos/a.png", photo(48, 60))
    expected = middle(photo(48, 60).resize((24, 30), Image.BILINEAR), 24, 12)
    assert deviation(tmp_path, channels_first(expected), "--image-raw") < RESIZED
    # torchvision pads with black what the resized image does not reach.
    expected = middle(photo(48, 60).resize((16, 20), Image.BILINEAR), 24, 12)
    assert deviation(tmp_path, channels_first(expected), "--image-raw", "--image-resize=16") < RESIZED


def test_the_input_says_where_the_channels_go(tmp_path):
    write(tmp_path / "photos/a.png", photo(12, 10))
    colour, grey = np.asarray(photo(12, 10)), np.asarray(photo(12, 10).convert("L"))
    for expected in [channels_first(colour), channels_first(colour)[0], colour[None], colour]:
        assert deviation(tmp_path, expected, "--image-raw") < EXACT
    for expected in [grey[None, None], grey[None, :, :, None], grey[None]]:
        assert deviation(tmp_path, expected, "--image-raw") < 1e-3
    assert deviation(tmp_path, colour[None], "--image-raw", element=TensorProto.UINT8) < EXACT
    assert deviation(tmp_path, ((colour / 255 - MEAN) / STD)[None], *NORMALISED) < EXACT
    assert deviation(tmp_path, colour[None] / 127.5 - 1, "--image-mean=0.5", "--image-std=[0.5, 0.5, 0.5]") < EXACT
    assert deviation(tmp_path, colour[None] / 255, "--image-mean=0") < EXACT
    free = ["batch", "num_channels", "height", "width"]
    assert deviation(tmp_path, channels_first(colour[:, 1:11]), "--image-raw", "--image-resize=10", shape=free) < EXACT


@pytest.mark.parametrize("tag", range(1, 9))
@pytest.mark.parametrize("name, tolerance", [("a.png", RESIZED), ("a.jpg", LOSSY)])
def test_images_are_turned_upright(tmp_path, tag, name, tolerance):
    exif = Image.Exif()
    exif[ORIENTATION] = tag
    path = write(tmp_path / "photos" / name, photo(51, 32), exif=exif)
    expected = middle(shorter_side(ImageOps.exif_transpose(Image.open(path)), 20), 18, 14)
    assert deviation(tmp_path, channels_first(expected), "--image-raw", "--image-resize=20") < tolerance


KINDS = [
    *(("PNG", mode, {}) for mode in ["1", "L", "LA", "P", "RGBA"]),
    ("PNG", "P", {"transparency": 3}),
    *(("JPEG", mode, {}) for mode in ["L", "CMYK"]),
    *(("JPEG", "RGB", {"subsampling": subsampling}) for subsampling in range(3)),
    ("JPEG", "RGB", {"progressive": True}),
    ("JPEG", "RGB", {"keep_rgb": True}),
    ("JPEG", "RGB", {"restart_marker_rows": 1, "exif": b"Exif\0\0nonsense"}),
]


@pytest.mark.parametrize("kind, mode, options", KINDS)
def test_each_kind_of_pixel_is_read_whatever_the_files_name(tmp_path, kind, mode, options):
    image = photo().convert(mode)
    if "A" in mode:
        image.putalpha(photo(seed=1).convert("L"))
    path = write(tmp_path / "photos/a.JPG", image, format=kind, **options)
    expected = channels_first(Image.open(path).convert("RGB"))
    assert deviation(tmp_path, expected, "--image-raw") < (EXACT if kind == "PNG" else LOSSY)


def test_sixteen_bits_are_scaled_and_not_clipped(tmp_path):
    grey = np.asarray(photo().convert("L"))
    write(tmp_path / "photos/a.png", Image.fromarray(grey.astype(np.uint16) * 257))
    assert deviation(tmp_path, grey[None, None], "--image-raw") < EXACT


def test_a_jpeg_may_have_stray_bytes_around_its_pixels(tmp_path):
    clean = encoded(photo(), "JPEG")
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/a.jpg").write_bytes(clean.replace(b"\xff\xdb", bytes(9) + b"\xff\xdb", 1) + b"a phone's video")
    assert deviation(tmp_path, channels_first(Image.open(io.BytesIO(clean))), "--image-raw") < LOSSY


def damaged_files():
    image = photo(120, 90)
    jpeg, progressive, png = encoded(image, "JPEG"), encoded(image, "JPEG", progressive=True), encoded(image, "PNG")
    half = len(jpeg) // 2
    header = b"IHDR" + struct.pack(">II", 60000, 60000) + png[24:29]
    return {
        "empty": b"",
        "page": b"<html>404</html>",
        "webp": encoded(image, "WEBP"),
        "header": jpeg[:100],
        "half": jpeg[:half],
        "nearly": jpeg[:-20],
        "ended": jpeg[:half] + b"\xff\xd9",
        "zeroed": jpeg[:half] + bytes(len(jpeg) - half),
        "progressive": progressive[: len(progressive) // 2],
        "scans": progressive[: progressive.rindex(b"\xff\xc4")],
        "png": png[: len(png) // 2],
        "flipped": png[:500] + bytes([png[500] ^ 1]) + png[501:],
        "huge": png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:],
    }


@pytest.mark.parametrize("name", damaged_files())
def test_a_damaged_image_is_named(tmp_path, name):
    fill(tmp_path / "photos", 3)
    (tmp_path / f"photos/{name}.jpg").write_bytes(damaged_files()[name])
    arguments = ["--calibration", tmp_path / "photos", "--image-raw", "-o", tmp_path / "out.onnx"]
    assert f"photos/{name}.jpg: " in refusal("quantize", save(tmp_path, classifier()), *arguments)
    assert not (tmp_path / "out.onnx").exists()


@pytest.mark.parametrize("batch", ["batch", 1, 4])
@pytest.mark.parametrize("command", ["quantize", "prune --nm=2:4"])
def test_a_folder_gives_the_bytes_that_its_array_does(tmp_path, command, batch):
    np.savez(tmp_path / "photos.npz", x=fill(tmp_path / "photos", 24))
    start = [*command.split(), save(tmp_path, classifier(batch=batch))]
    from_folder = spc(*start, "--calibration", tmp_path / "photos", *NORMALISED).stdout
    assert from_folder == spc(*start, "--calibration", tmp_path / "photos.npz").stdout


def test_stray_files_are_passed_over_and_unread_images_are_told(tmp_path):
    photos = tmp_path / "photos"
    fill(photos, 3)
    for name in [".DS_Store", "._000.png", "Thumbs.db", "notes.txt", "__MACOSX/a.jpg", ".cache/a.jpg"]:
        (photos / name).parent.mkdir(exist_ok=True)
        (photos / name).write_bytes(b"\0\5\x16\7")
    (photos / ".#lock").symlink_to("nowhere")
    write(photos / "download", photo(seed=10), format="JPEG")
    write(photos / os.fsdecode(b"caf\xe9.jpeg"), photo(seed=11))
    (photos / "link.png").symlink_to(write(tmp_path / "elsewhere.png", photo(seed=12)))
    source = save(tmp_path, classifier())
    command = ["eval", source, "--against", source, "--eval", photos, "--image-raw"]
    found = report(*command)
    assert (found["accuracy"]["measured_samples"], found["warnings"]) == (6, [])

    write(photos / "phone.WEBP", photo())
    (warning,) = report(*command)["warnings"]
    assert "leaves out 1 of the images" in warning and "phone.WEBP" in warning
    for name, target in [("broken.jpg", "nowhere"), ("loop", ".")]:
        (photos / name).symlink_to(target)
        assert name in refusal(*command)
        (photos / name).unlink()


@pytest.mark.parametrize(
    "names, classes, warning",
    [
        (["10", "002", "7"], 12, None),
        (["Zebra", "ant", "bee"], 3, None),
        (["ant", "bee", "cat"], 12, "the model has 12 classes but there are 3 subfolders"),
        (["7", "ant", "bee"], 12, "only some subfolders are numbers"),
    ],
)
def test_subfolders_give_labels(tmp_path, names, classes, warning):
    source = save(tmp_path, classifier(classes))
    arrays = [fill(tmp_path / "photos" / name / "deeper", 20, 20 * rank) for rank, name in enumerate(names)]
    labels = np.repeat([int(name) if name.isdigit() else rank for rank, name in enumerate(names)], 20)
    right = np.mean(session(source).run(None, {"x": np.concatenate(arrays)})[0].argmax(1) == labels)
    command = ["eval", source, "--eval", tmp_path / "photos", *NORMALISED]
    found = report(*command)
    assert found["accuracy"]["metrics"]["top1"]["pruned"] == pytest.approx(right) and right > 0
    assert [warning in line for line in found["warnings"]] == ([True] if warning else [])

    write(tmp_path / "photos/loose.png", photo())
    assert "loose.png is in no subfolder" in refusal(*command)


def test_a_large_folder_gives_an_even_spread(tmp_path):
    file = encoded(photo(8, 8), "PNG")
    for number in range(3000):
        (tmp_path / f"photos/{number // 1000}").mkdir(parents=True, exist_ok=True)
        (tmp_path / f"photos/{number // 1000}/{number}.png").write_bytes(file)
    command = [save(tmp_path, classifier(3)), "--eval", tmp_path / "photos", "--image-raw"]
    found = report("prune", "--nm=2:4", "--force=*", *command, "-o", tmp_path / "out.onnx")
    assert any("2048 of its 3000 images" in warning for warning in found["warnings"])
    # The model gives every image one class, which a third of them have.
    accuracy = report("eval", *command, "--samples=30")["accuracy"]
    assert (accuracy["measured_samples"], accuracy["metrics"]["top1"]["pruned"]) == (30, pytest.approx(1 / 3))
    assert "--max-memory" in refusal("eval", *command, "--max-memory=1M")


def test_copies_of_a_fitted_image_are_not_measured_on(tmp_path):
    fill(tmp_path / "fit", 8)
    fill(tmp_path / "some", 6, first=6)
    fill(tmp_path / "all", 3, first=2)
    command = ["prune", "--nm=2:4", save(tmp_path, classifier()), "--calibration=fit", "--image-raw", "-o", "out.onnx"]
    assert report(*command, "--eval=some", cwd=tmp_path)["accuracy"]["measured_samples"] == 4
    assert "holds the calibration samples" in refusal(*command, "--eval=all", cwd=tmp_path)


def nchw(image, mean=MEAN, std=STD):
    return channels_first((np.asarray(image) / 255 - mean) / std)


def cropped(image, side, resample=Image.BILINEAR):
    return middle(shorter_side(image, side, resample), 16, 16, int)


def squeezed(image, side=16):
    return image.resize((side, side), Image.BILINEAR)


STATED = {"image_mean": list(MEAN), "image_std": list(STD), "do_normalize": True}
SQUARE = {"height": 16, "width": 16}
CONFIGS = [
    ({"feature_extractor_type": "ViTFeatureExtractor", "size": 16, **STATED}, lambda image: nchw(squeezed(image))),
    ({"size": SQUARE, "do_normalize": False, "do_rescale": False}, lambda image: channels_first(squeezed(image))),
    (
        {"size": [20, 20], "crop_size": 16, "rescale_factor": 2 / 255, "image_mean": 1, "image_std": 2},
        lambda image: nchw(middle(squeezed(image, 20), 16, 16), 0.5, 1),
    ),
    (
        {"feature_extractor_type": "ConvNextFeatureExtractor", "size": 16, "crop_pct": 0.8, "resample": 3, **STATED},
        lambda image: nchw(cropped(image, 20, Image.BICUBIC)),
    ),
    (
        {"size": {"shortest_edge": 19}, "crop_size": SQUARE, "do_center_crop": True, "resample": 1, **STATED},
        lambda image: nchw(cropped(image, 19, Image.LANCZOS)),
    ),
    (
        {"image_processor_type": "MobileViTImageProcessor", "size": 18, "crop_size": 16},
        lambda image: nchw(cropped(image, 18), 0, 1)[:, ::-1],
    ),
    (
        {"image_processor_type": "EfficientNetImageProcessor", "size": SQUARE, "crop_size": 12, **STATED},
        lambda image: nchw(squeezed(image), MEAN, STD**2),
    ),
]


@pytest.mark.parametrize("config, expected", CONFIGS)
def test_a_preprocessor_config_supplies_the_options(tmp_path, config, expected):
    write(tmp_path / "photos/a.png", photo(70, 50))
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(config), encoding="utf-8-sig")
    # Pixels around their mean are smaller than raw ones, so the same rounding is a larger share of them.
    assert deviation(tmp_path, expected(photo(70, 50)), shape=["batch", 3, "height", "width"]) < 3 * RESIZED


def test_options_come_before_the_config(tmp_path):
    folder = tmp_path / "onnx"
    write(folder / "photos/a.png", photo(16, 16))
    (tmp_path / "preprocessor_config.json").write_text(json.dumps({"size": 32, **STATED}))
    assert deviation(folder, nchw(photo(16, 16), 0.5, STD), "--image-mean=0.5", "--image-resize=16") < EXACT
    assert deviation(folder, channels_first(photo(16, 16)), "--image-raw", "--image-resize=16") < EXACT
    command = ["eval", folder / "shows.onnx", "--eval", folder / "photos"]
    assert "gives 32 x 32 pixels, but the model takes 16 x 16" in refusal(*command)
    (tmp_path / "preprocessor_config.json").write_text('{"size": "large"}')
    assert "preprocessor_config.json: expected a size" in refusal(*command)


@pytest.mark.parametrize(
    "shape, options, complaint",
    [
        (None, "", "add --image-mean and --image-std"),
        (None, "--image-resize=9", "add --image-mean and --image-std"),
        (None, "--image-raw --image-std=1", "does not go with"),
        (None, "--image-mean=123.7,116.3,103.5", "divide it and --image-std by 255"),
        (None, "--image-mean=0.1,0.2", "--image-mean: found 2 numbers"),
        (None, "--image-std=0", "--image-std: found 0"),
        (None, "--image-std=nan", "--image-std: found NaN"),
        (None, "--image-raw --image-resize=7", "too small"),
        (None, "--image-raw --image-resize=99999999999", "--max-memory"),
        (None, "--image-raw --samples=0", "at least 1"),
        (None, "--image-raw --eval=x.npz", "apply to a folder of images"),
        (None, "--image-raw --eval=photos/000.png", "name a folder"),
        (None, "--image-raw --eval=empty", "no JPEG or PNG image"),
        ([1, 3, "h", "w"], "--image-raw", "choose one with --image-resize"),
        ([4, 3, 8, 8], "--image-raw", "found 2 images"),
        ([1, 192], "--image-raw", "no axis of 1 or 3 channels"),
    ],
)
def test_bad_options_are_refused(tmp_path, shape, options, complaint):
    np.savez(tmp_path / "x.npz", x=fill(tmp_path / "photos", 2))
    (tmp_path / "empty").mkdir()
    source = save(tmp_path, declared(classifier(), shape) if shape else classifier())
    samples = [] if "--eval" in options else ["--eval=photos"]
    assert complaint in refusal("eval", source, "--against", source, *samples, *options.split(), cwd=tmp_path)


@pytest.mark.parametrize("command", ["pack --format=csr", "compile --target=c --whole-model"])
def test_a_build_knows_its_images(tmp_path, command):
    fill(tmp_path / "photos/1", 9)
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(STATED))
    start = [*command.split(), save(tmp_path, classifier()), "--nm=2:4", "--calibration=photos"]

    def checksum(*options):
        spc(*start, "-o", "build", "--depfile=build.d", *options, cwd=tmp_path)
        return manifest(tmp_path / "build")["options"]["calibration"]

    checksums = [checksum(), checksum("--image-raw"), checksum("--image-resize=10")]
    assert checksum("--threads=1", *NORMALISED) == checksums[0]
    write(tmp_path / "photos/1/008.png", photo(seed=99))
    assert len({*checksums, checksum()}) == 4
    listed = (tmp_path / "build.d").read_text().splitlines()[0].split()
    assert {"photos", "photos/1", "photos/1/004.png", str(tmp_path / "preprocessor_config.json")} <= set(listed)

    assert "input" in refusal(*start, "--depfile=photos/1/004.png", cwd=tmp_path)
    write(tmp_path / "photos/1/download", photo(), format="PNG")
    assert "it is an input" in refusal("prune", *start[-3:], "--to=onnx", "-o", "photos/1/download", cwd=tmp_path)


def test_a_whole_model_takes_images_at_the_size_that_it_is_compiled_for(tmp_path):
    fill(tmp_path / "photos", 9)
    source = save(tmp_path, declared(classifier(), ["batch", 3, "side", "side"]))
    options = ["--nm=2:4", "--calibration=photos", "--image-raw", "--image-resize=12", "--shape=side=8"]
    assert report("compile", "--whole-model", "--target=c", source, *options, cwd=tmp_path)["accuracy"]["error"] > 0
