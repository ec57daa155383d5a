"""Records come back as they were written. A damaged one is refused, with no code run and nothing absurd allocated."""

import hashlib
import json
import shutil
import tracemalloc

import numpy as np
import pytest
import zarr

from ntsdr_scale import load, write_samples
from ntsdr_scale.storage.format import records
from ntsdr_scale.storage.format.records import TYPE, read_record, write_record
from tests.estimators.cases import files, fitted, samples


def round_trip(value, folder):
    write_record(folder / "record", value, kind="model", version=1, overwrite=True)
    return read_record(folder / "record", lambda tree, version: tree, kind="model", newest=1)


def test_nested_values_keep_their_types(tmp_path):
    value = {
        "array": [(1, [2.5, None]), {TYPE: "pair", "first": True, "second": b"\xff\0"}],
        "tuple": "é\ud800",
        "": (2**80, -np.inf, 0.1, ()),
    }
    assert round_trip(value, tmp_path) == value
    assert np.isnan(round_trip(np.nan, tmp_path))


@pytest.mark.parametrize("size", [0, 3, 100])
@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "u8", "f2", "f4", ">f8", "U", "S", "O", "M8[ns]", "m8[D]"])
def test_arrays_keep_their_values_and_type(dtype, size, tmp_path):
    values = np.arange(2 * size).astype(dtype).reshape(2, size)
    for array in (values, values.T, values[:, ::-1]):
        found = round_trip(array, tmp_path)
        np.testing.assert_array_equal(found, array)
        assert found.flags.f_contiguous == array.flags.f_contiguous
        assert found.flags.writeable and found.dtype.kind == array.dtype.kind
        assert array.dtype.kind in "US" or found.dtype.name == array.dtype.name


def test_an_array_of_several_chunks_is_plain_zarr(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "CHUNK_VALUES", 100)
    values = np.arange(7 * 53.0).reshape(7, 53) // 200
    np.testing.assert_array_equal(round_trip([values, values], tmp_path), [values, values])
    group = zarr.open_group(tmp_path / "record", mode="r")
    assert list(group) == ["0"] and group["0"].nchunks == 4
    np.testing.assert_array_equal(group["0"][:], values.ravel())


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "model"
    fitted("classifier").save(path)
    return path


@pytest.fixture
def model(original, tmp_path):
    return shutil.copytree(original, tmp_path / "model")


def edit(model, change, sign=False):
    """Change the root attributes. With ``sign`` the checksum is made to match, so that later guards are reached."""
    metadata = json.loads((model / "zarr.json").read_text())
    attributes = metadata["attributes"]
    change(attributes)
    if sign:
        body = json.dumps({name: attributes[name] for name in ("tree", "arrays")}, sort_keys=True)
        attributes["sha256"] = hashlib.sha256(body.encode()).hexdigest()
    (model / "zarr.json").write_text(json.dumps(metadata))


@pytest.mark.parametrize("damage", [None, lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data * 2])
def test_any_file_lost_or_of_the_wrong_length_is_noticed(damage, model):
    contents = files(model)
    assert len(contents) > 10
    for name, content in contents.items():
        (model / name).unlink() if damage is None else (model / name).write_bytes(damage(content))
        with pytest.raises((ValueError, FileNotFoundError), match="damaged|not a zarr store") as error:
            load(model)
        assert str(model) in str(error.value)
        (model / name).write_bytes(content)


def test_one_changed_bit_in_any_array_is_noticed(model):
    chunks = list(model.glob("*/c/0"))
    assert len(chunks) > 5
    for chunk in chunks:
        content = chunk.read_bytes()
        chunk.write_bytes(bytes([content[0] ^ 1]) + content[1:])
        with pytest.raises(ValueError, match=f"array {chunk.parts[-3]} does not match its checksum"):
            load(model)
        chunk.write_bytes(content)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda found: found["tree"]["fields"].update(name="CPNTSDR"), "do not match their checksum"),
        (lambda found: found["arrays"].reverse(), "do not match their checksum"),
        (lambda found: found.pop("tree"), "'tree' is missing"),
        (lambda found: found.pop("ntsdr"), "a store that ntsdr did not write"),
        (lambda found: found["ntsdr"].update(version="one"), "damaged"),
        (
            lambda found: found.update(ntsdr={"kind": "model", "version": 4}, tree=0),
            "version 4, which is newer.*Upgrade",
        ),
    ],
)
def test_altered_or_newer_attributes_are_refused(change, message, model):
    edit(model, change)
    with pytest.raises(ValueError, match=message):
        load(model)


def test_a_zipped_model_that_is_cut_short_is_refused(model, tmp_path):
    shutil.make_archive(tmp_path / "whole", "zip", model)
    (tmp_path / "cut.zip").write_bytes((tmp_path / "whole.zip").read_bytes()[:-500])
    with pytest.raises((ValueError, OSError), match="cut.zip"):
        load(tmp_path / "cut.zip")


def test_what_is_no_model_is_refused_and_nothing_is_created(tmp_path):
    with pytest.raises(FileNotFoundError, match="no store at"):
        load(tmp_path / "typo")
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="a samples store, where a model store is needed"):
        load(write_samples(tmp_path / "samples", *samples("tucker")))


def test_a_class_that_is_not_listed_is_never_built(model, tmp_path):
    call = {"args": ["touch", str(tmp_path / "ran")]}
    for tree in (
        {"type": "Popen", "fields": call},
        {"type": "subprocess.Popen", "fields": call},
        {
            "type": "estimator",
            "fields": dict.fromkeys(["model", "input_shape", "feature_names"])
            | {"name": "Popen", "params": {"dict": call}, "output": {"dict": {}}},
        },
    ):
        edit(model, lambda found, tree=tree: found.update(tree=tree), sign=True)
        with pytest.raises(ValueError, match="damaged or was altered.*Popen"):
            load(model)
    assert not (tmp_path / "ran").exists()


def claim_a_huge_array(model):
    metadata = json.loads((model / "0" / "zarr.json").read_text())
    metadata["shape"], metadata["chunk_grid"]["configuration"]["chunk_shape"] = [2**40], [records.CHUNK_VALUES]
    (model / "0" / "zarr.json").write_text(json.dumps(metadata))
    return lambda found: found["arrays"][0].update(shape=[2**40])


def inline(values, dtype, shape):
    return lambda _: lambda found: found.update(tree={"values": values, "dtype": dtype, "shape": shape})


@pytest.mark.parametrize(
    "claim",
    [
        claim_a_huge_array,
        lambda _: lambda found: found["arrays"][0].update(shape=["x", 10**8]),
        lambda _: lambda found: found["arrays"][0].update(shape=[0]),
        lambda _: lambda found: found["arrays"][0].update(dtype="O"),
        inline([0], "f8", [10**12]),
        inline([0], "(50000000,)f8", [1]),
        inline(["a"], "U100000000", [1]),
        inline(["a" * 10_000] + [""] * 10_000, "U", [10_001]),
        inline([{"array": 0}] * 10_000, "f8", [-1]),
        inline([300], "u1", [1]),
    ],
)
def test_a_false_size_allocates_nothing_absurd(claim, model):
    edit(model, claim(model), sign=True)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged or was altered"):
            load(model)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
