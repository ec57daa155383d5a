import json
import os
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image, ImageOps

from ntsdr_scale.ingestion import ingest
from ntsdr_scale.ingestion.readers.images import decode_small_pngs


def noise(*shape, dtype=np.uint8, seed=0):
    return np.random.default_rng(seed).integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def save(path, image, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(path, **options)


def png_bytes(width, height, depth, color_type, rows, row_filter=b"\0"):
    """A PNG written from the specification, as Pillow writes no 16-bit color."""
    header = struct.pack(">IIBBBBB", width, height, depth, color_type, 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(b"".join(row_filter + row for row in rows)), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join((len(c) - 4).to_bytes(4) + c + zlib.crc32(c).to_bytes(4) for c in chunks)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def run(source, **options):
    store = source.parent / "out.zarr"
    summary = ingest(source, store, overwrite=True, **options)
    return summary, {name: array[:] for name, array in zarr.open_group(store, mode="r").arrays()}


def test_class_folders_give_labels_in_natural_order_without_hidden_files(folder):
    names = ["cat/img2.png", "cat/img10.PNG", "dog/img2.png"]
    for seed, name in enumerate(names):
        save(folder / name, noise(5, 4, seed=seed))
    for hidden in (".ipynb_checkpoints/a.png", "__MACOSX/cat/img2.png", "cat/._img2.png"):
        save(folder / hidden, noise(2, 2))
    (folder / "cat/Thumbs.db").write_bytes(b"x")
    (folder / "README.txt").write_text("about")
    summary, store = run(folder)
    assert store["ids"].tolist() == names
    assert store["y"].tolist() == ["cat", "cat", "dog"]
    np.testing.assert_array_equal(store["X"], [noise(5, 4, seed=seed) for seed in range(3)], strict=True)
    assert json.loads(json.dumps(summary.to_dict()))["class_counts"] == {"cat": 2, "dog": 1}
    assert "README.txt" in str(summary) and "Thumbs" not in str(summary)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["test/a/1.png", "test/b/1.png", "train/a/1.png"], ["a", "b", "a"]),
        (["all/2/1.png", "all/10/1.png"], [2, 10]),
        (["007/1.png", "7/1.png"], ["007", "7"]),
        (["a/1.png", "a/more/2.png", "b/1.png"], ["a", "a", "b"]),
        ([f"s{s}/{c}/1.png" for s in range(3) for c in "ab"], list("ababab")),
        ([f"{c}/{c}{s}/1.png" for c in "ab" for s in range(2)], list("aabb")),
    ],
)
def test_the_class_level_is_found_in_nested_folders(folder, names, expected):
    for name in names:
        save(folder / name, noise(3, 3))
    assert run(folder)[1]["y"].tolist() == expected


def test_folder_levels_can_be_named(folder):
    for name in ("a/s1/1.png", "b/s2/1.png"):
        save(folder / name, noise(3, 3))
    store = run(folder, label_level=2, group_level=1)[1]
    assert (store["y"].tolist(), store["groups"].tolist()) == (["s1", "s2"], ["a", "b"])


def test_a_link_that_loops_is_followed_once(folder):
    save(folder / "a/1.png", noise(3, 3))
    (folder / "a/again").symlink_to(folder)
    assert run(folder)[0].count == 1


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp", "tif", "lzw.tif"])
def test_every_exif_orientation_is_stored_upright(folder, suffix):
    image, expected = Image.fromarray(noise(6, 4, 3)), []
    for orientation in range(1, 9):
        exif = Image.Exif()
        exif[0x0112] = orientation
        path = folder / f"{orientation}.{suffix}"
        save(path, image, exif=exif, **({"compression": "tiff_lzw"} if "lzw" in suffix else {}))
        with Image.open(path) as saved:
            expected.append(np.asarray(ImageOps.exif_transpose(saved)))
    for turned, pattern in ((slice(0, 4), "[1-4]*"), (slice(4, 8), "[5-8]*")):
        np.testing.assert_array_equal(run(folder, pattern=pattern)[1]["X"], expected[turned])


def test_mixed_depths_keep_every_level(folder):
    images = [noise(4, 5), noise(4, 5, dtype=np.uint16), np.linspace(-1, 1e5, 20, dtype=np.float32).reshape(4, 5)]
    for image, name in zip(images, ("1.png", "2.png", "3.tif"), strict=True):
        save(folder / name, image)
    summary, store = run(folder)
    np.testing.assert_array_equal(store["X"], images)
    assert summary.dtype == "float32" and "not rescaled" in str(summary)


@pytest.mark.parametrize(("color_type", "channels"), [(2, 3), (6, 4), (4, 2)])
def test_sixteen_bit_color_png_keeps_its_low_byte(folder, color_type, channels):
    image = noise(4, 5, channels, dtype=np.uint16)
    if channels != 3:
        image[..., -1] = 65535
    (folder / "a.png").write_bytes(png_bytes(5, 4, 16, color_type, [row.astype(">u2").tobytes() for row in image]))
    expected = image[..., 0] if channels == 2 else image[..., :3]
    np.testing.assert_array_equal(run(folder)[1]["X"][0], expected, strict=True)


@pytest.mark.parametrize("byteorder", "<>")
def test_sixteen_bit_color_tiff_keeps_its_low_byte(folder, byteorder):
    image = noise(4, 5, 3, dtype=np.uint16)
    tifffile.imwrite(folder / "a.tif", image, photometric="rgb", compression="zlib", byteorder=byteorder)
    np.testing.assert_array_equal(run(folder)[1]["X"][0], image, strict=True)
    tifffile.imwrite(folder / "a.tif", image, photometric="rgb", compression="lzw", byteorder=byteorder)
    np.testing.assert_array_equal(run(folder)[1]["X"][0], image, strict=True)


def test_mixed_color_modes_become_real_colors(folder):
    color = Image.fromarray(noise(6, 5, 3))
    kinds = {"1.png": "L", "2.png": "P", "3.bmp": "RGB", "4.png": "RGBA", "5.tif": "CMYK", "6.png": "1", "7.tif": "P"}
    kinds |= {"8.png": "LA", "9.gif": "P", "10.tif": "1", "11.tif": "RGBA", "12.tif": "LA"}
    for name, mode in kinds.items():
        save(folder / name, color.convert(mode))
    expected = [color.convert(mode).convert("RGB") for mode in kinds.values()]
    np.testing.assert_array_equal(run(folder)[1]["X"], expected)
    gray = run(folder, gray=True)[1]["X"].astype(int)
    assert np.abs(gray - [each.convert("L") for each in expected]).max() <= 1


@pytest.mark.parametrize("background", ["white", "black"])
def test_transparent_pixels_show_the_background(folder, background):
    image = Image.fromarray(noise(6, 5, 4))
    save(folder / "a.png", image)
    expected = Image.alpha_composite(Image.new("RGBA", image.size, background), image).convert("RGB")
    assert np.abs(run(folder, background=background)[1]["X"][0].astype(int) - expected).max() <= 1


@pytest.mark.parametrize("pages", [3, 5])
def test_a_stack_is_one_sample_in_a_folder_and_many_alone(folder, pages):
    stack = noise(pages, 6, 7, dtype=np.uint16)
    tifffile.imwrite(folder / "a.tif", stack, photometric="minisblack")
    first, *rest = map(Image.fromarray, stack)
    first.save(folder / "b.tif", save_all=True, append_images=rest, compression="tiff_lzw")
    np.testing.assert_array_equal(run(folder)[1]["X"], [stack, stack])
    np.testing.assert_array_equal(run(folder, sample_axis=0)[1]["X"], [*stack, *stack])
    np.testing.assert_array_equal(run(folder / "a.tif")[1]["X"], stack)


def test_four_planes_that_tifffile_marks_as_color_stay_a_stack(folder):
    stack = noise(4, 6, 7, dtype=np.uint16)
    tifffile.imwrite(folder / "a.tif", stack, photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(run(folder)[1]["X"], [stack])


def test_a_hyperstack_keeps_its_axes(folder):
    stack = noise(4, 2, 6, 7)
    tifffile.imwrite(folder / "a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    np.testing.assert_array_equal(run(folder)[1]["X"], [stack])


def test_an_odd_size_is_named_unless_resized_or_skipped(folder):
    for name, shape in {"1.png": (9, 7), "2.png": (6, 4), "3.png": (6, 4)}.items():
        save(folder / name, noise(*shape))
    with pytest.raises(ValueError, match=r"2\.png.*6x4.*1\.png.*9x7.*--resize"):
        run(folder)
    assert os.listdir(folder.parent) == ["in"]
    assert list(run(folder, skip_bad=True)[0].skipped) == ["1.png"]
    expected = Image.fromarray(noise(9, 7)).resize((4, 6), Image.Resampling.BILINEAR)
    np.testing.assert_array_equal(run(folder, resize="6x4")[1]["X"], [expected, noise(6, 4), noise(6, 4)])


def test_resizing_keeps_depth(folder):
    save(folder / "a.png", np.full((8, 8), 60001, np.uint16))
    np.testing.assert_array_equal(run(folder, resize=(3, 2))[1]["X"], np.full((1, 3, 2), 60001, np.uint16), strict=True)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
@pytest.mark.parametrize("share", [0, 0.7])
def test_a_damaged_file_is_named_and_its_label_leaves_with_it(folder, suffix, share):
    for name in "abc":
        save(folder / name / f"1.{suffix}", noise(200, 200))
    damaged = folder / f"b/1.{suffix}"
    damaged.write_bytes(damaged.read_bytes()[: int(share * damaged.stat().st_size)])
    with pytest.raises(ValueError, match=f"b/1.{suffix}.*--skip-bad"):
        run(folder)
    summary, store = run(folder, skip_bad=True)
    assert (store["y"].tolist(), list(summary.skipped)) == (["a", "c"], [f"b/1.{suffix}"])


@pytest.mark.parametrize(("side", "color_type"), [(10_000, 0), (10_000, 6), (60_000, 6)])
def test_a_huge_image_is_refused_from_its_header(folder, side, color_type):
    (folder / "a.png").write_bytes(png_bytes(side, side, 8, color_type, []))
    with pytest.raises(ValueError, match=r"a\.png.*80,000,000.*--max-pixels"):
        run(folder)


def test_the_png_shortcut_equals_pillow_or_declines(folder):
    paths = []
    for seed, shape in enumerate([(1, 1), (28, 28), (5, 33), (17, 3, 3)] * 5):
        height, width, *color = shape
        rows = noise(height, 1 + width * (3 if color else 1), seed=seed)
        rows[:, 0] = (np.arange(height) + seed // 4) % 5  # every filter, on the first row too
        paths.append(folder / f"{seed}.png")
        paths[-1].write_bytes(png_bytes(width, height, 8, 2 if color else 0, [row.tobytes() for row in rows], b""))
    data = paths[1].read_bytes()
    (folder / "short.png").write_bytes(data[:-13])
    (folder / "altered.png").write_bytes(data[:-20] + bytes([data[-20] ^ 1]) + data[-19:])
    short, altered, *images = decode_small_pngs(
        [path.read_bytes() for path in (folder / "short.png", folder / "altered.png", *paths)], 999
    )
    assert short is None and altered is None
    for path, image in zip(paths, images, strict=True):
        with Image.open(path) as image:
            np.testing.assert_array_equal(image, np.asarray(image), strict=True)


def test_importing_loads_no_file_library():
    code = (
        "import sys, ntsdr_scale.ingestion.run; print(*{'PIL', 'mne', 'h5py', 'zarr', 'openpyxl'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


def test_the_commonest_size_is_kept_wherever_the_others_lie(folder):
    for number in range(40):
        save(folder / f"{number}.png", noise(*((6, 4) if number % 2 or number > 35 else (3, 3, 3))))
    summary, store = run(folder, skip_bad=True)
    assert store["X"].shape == (22, 6, 4) and len(summary.skipped) == 18


def test_a_doubtful_class_level_shows_both(folder):
    for name in ("ann/fist/1.png", "ann/palm/1.png", "bob/point/1.png"):
        save(folder / name, noise(3, 3))
    assert "depth 1 (ann, bob) gave the labels, and not those at depth 2 (fist, palm, point)" in str(run(folder)[0])
