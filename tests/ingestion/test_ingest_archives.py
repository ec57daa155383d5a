import errno
import io
import os
import shutil
import struct
import tarfile
import zipfile
import zlib
from pathlib import Path

import edfio
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ntsdr_scale.ingestion.files import Container
from tests.ingestion.files import Stored, noise, placed, save_images
from tests.ingestion.synthetic_recordings import make_raw, write_edf


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def pack(name, members):
    if name.endswith(".zip"):
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, data in members.items():
                archive.writestr(member, data)
        return name
    with tarfile.open(name, "w:" + name.partition(".tar")[2].lstrip(".")) as archive:
        for member, data in members.items():
            (info := tarfile.TarInfo(member)).size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return name


def png(seed=0):
    save_images(["one.png"], noise(1, 40, 40, seed=seed))
    return Path("one.png").read_bytes()


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "bztar", "xztar"])
def test_an_archive_gives_the_store_of_its_folder(kind):
    save_images(["in/dog/1.jpg", "in/café/10.png", "in/café/2.tif", "in/__MACOSX/dog/1.png", "in/dog/._1.png"])
    Path("in/notes.txt").write_text("about")
    folder, archive = Stored("in"), Stored(shutil.make_archive("photos", kind, "in"))
    assert_array_equal(archive.X, folder.X, strict=True)
    assert (archive.ids, archive.y, archive.summary.notes) == (folder.ids, folder.y, folder.summary.notes)
    assert sorted(os.listdir("out.zarr")) == ["X", "ids", "y", "zarr.json"]


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
def test_a_members_name_never_leads_out_of_the_temporary_folder(name, tmp_path):
    np.save("x.npy", noise(4, 3))
    data = Path("x.npy").read_bytes()
    pack(name, {"../../up.npy": data, f"{tmp_path}/root.npy": data, "D:\\windows.npy": data})
    found = Stored(name, label_from="none")
    assert {"up.npy", "D:/windows.npy"} < set(found.ids) and len(found.X) == 3
    assert sorted(os.listdir()) == [name, "out.zarr", "x.npy"]


def test_a_tar_file_shares_hard_links_and_follows_no_other_link():
    png()
    with tarfile.open("a.tar.gz", "w:gz") as archive:
        archive.add("one.png")
        for name, kind in (("same.png", tarfile.LNKTYPE), ("away.png", tarfile.SYMTYPE)):
            info = tarfile.TarInfo(name)
            info.type, info.linkname = kind, "one.png"
            archive.addfile(info)
    found = Stored("a.tar.gz")
    assert found.ids == ["one.png", "same.png"] and "away.png" in found.told


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
def test_a_member_past_the_limit_is_refused_by_its_header(name):
    pack(name, {"a.png": png(), "b.png": png() + bytes(50_000)})
    with pytest.raises(ValueError, match=r"b\.png.*limit of 20,000.*--max-inflated"):
        Stored(name, max_inflated="20kB")
    assert Stored(name).ids == ["a.png", "b.png"]


@pytest.mark.parametrize("kind", [tarfile.REGTYPE, tarfile.GNUTYPE_LONGNAME])
def test_a_declared_size_of_gigabytes_is_not_inflated(kind):
    info = tarfile.TarInfo("huge.png")
    info.size, info.type = 4_000_000_000, kind
    Path("a.tar").write_bytes(info.tobuf() + bytes(2048))
    with pytest.raises(ValueError, match="inflates to 4,000,000,000"):
        Stored("a.tar")


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tar.gz", "a.tar.bz2", "a.tar.xz"])
@pytest.mark.parametrize("damage", ["cut", "cut at a member", "altered"])
def test_a_damaged_archive_is_never_read_in_part(name, damage):
    data = bytearray(Path(pack(name, {f"{seed}.png": png(seed) for seed in range(3)})).read_bytes())
    member = 512 + -(-len(png()) // 512) * 512
    data[member + 20] ^= damage == "altered"
    Path(name).write_bytes({"cut": data[:3000], "cut at a member": data[:member], "altered": data}[damage])
    with pytest.raises(ValueError, match=name):
        Stored(name)
    assert not Path("out.zarr").exists()


def legacy_zip(names, encoding, unicode_field):
    """Write names in a code page, as Windows programs do. ``unicode_field`` maps a stored name to its checksum."""
    stored = [name.encode(encoding) for name in names]
    stand_ins = [bytes([65 + index]) * len(each) for index, each in enumerate(stored)]
    with zipfile.ZipFile("a.zip", "w") as archive:
        for name, local, stand_in in zip(names, stored, stand_ins, strict=True):
            info = zipfile.ZipInfo(stand_in.decode())
            if unicode_field:
                field = struct.pack("<BI", 1, unicode_field(local)) + name.encode()
                info.extra = struct.pack("<HH2sHH", 0xCAFE, 2, b"..", 0x7075, len(field)) + field
            archive.writestr(info, png(len(archive.filelist)))
    data = Path("a.zip").read_bytes()
    for local, stand_in in zip(stored, stand_ins, strict=True):
        data = data.replace(stand_in, local)
    Path("a.zip").write_bytes(data)
    return "a.zip"


@pytest.mark.parametrize(("encoding", "classes"), [("shift_jis", ["猫", "表"]), ("cp737", ["γάτα", "φίδι"])])
def test_names_in_a_code_page_are_decoded_or_pointed_out(encoding, classes):
    names = [f"{name}/1.png" for name in classes]
    assert Stored(legacy_zip(names, encoding, zlib.crc32)).y == classes
    assert Stored(legacy_zip(names, encoding, None), encoding=encoding).y == classes
    for stale_or_absent in (len, None):
        assert "give --encoding" in Stored(legacy_zip(names, encoding, stale_or_absent), label_from="none").told


@pytest.mark.parametrize("folder", ["PK", "BZh91"])
def test_a_tar_file_is_told_by_its_header_and_not_by_its_first_name(folder):
    assert Stored(pack("a.tar", {f"{folder}/a/1.png": png(), f"{folder}/b/1.png": png(1)})).y == ["a", "b"]


def test_a_zip_file_may_follow_other_data():
    Path("b.zip").write_bytes(b"#!/bin/sh\n" + Path(pack("a.zip", {"a/1.png": png(), "b/1.png": png(1)})).read_bytes())
    assert_array_equal(Stored("b.zip").X, Stored("a.zip").X)


def test_labels_may_lie_in_the_archive():
    pack("a.tar.gz", {"p/1.png": png(), "p/2.png": png(), "labels.csv": b"id,label\n2,b\n1,a"})
    assert Stored("a.tar.gz", labels="a.tar.gz/labels.csv").y == ["a", "b"]
    with pytest.raises(FileNotFoundError, match="tables are: labels.csv"):
        Stored("a.tar.gz", labels="a.tar.gz/other.csv")
    X = noise(2, 4, 3)
    images, labels = struct.pack(">4I", 0x803, *X.shape) + X.tobytes(), struct.pack(">2I2B", 0x801, 2, 7, 1)
    found = Stored(pack("b.zip", {"t10k-images.idx3-ubyte": images, "t10k-labels.idx1-ubyte": labels}))
    assert_array_equal(found.X, X)
    assert found.y == [7, 1]


def test_the_one_array_of_an_archive_holds_its_samples():
    np.save(placed("in/X.npy"), X := noise(3, 6, 5))
    np.save("in/y.npy", [4, 2, 4])
    found = Stored(shutil.make_archive("a", "zip", "in"), labels="a.zip/y.npy")
    assert_array_equal(found.X, X)
    assert found.y == [4, 2, 4]


def test_a_method_that_python_lacks_is_named_and_skipping_is_not_advised():
    data = bytearray(Path(pack("a.zip", {"1.png": png()})).read_bytes())
    data[data.rindex(b"PK\x01\x02") + 10] = 9
    Path("a.zip").write_bytes(data)
    with pytest.raises(ValueError, match="1.png in .*a.zip is compressed with Deflate64. Unpack the archive first.$"):
        Stored("a.zip")


def test_a_disk_that_is_too_full_for_a_copy_is_no_reason_to_skip_a_member(monkeypatch):
    np.save("x.npy", noise(4, 3))
    pack("a.zip", dict.fromkeys(["1.npy", "2.npy"], Path("x.npy").read_bytes()))
    local_copy = Container.local_copy

    def fails_for_the_second(container, file, folder):
        if file.name == "2.npy":
            raise OSError(errno.ENOSPC, "No space left on device")
        return local_copy(container, file, folder)

    monkeypatch.setattr(Container, "local_copy", fails_for_the_second)
    with pytest.raises(OSError, match="no room"):
        Stored("a.zip", skip_bad=True)


def test_a_hypnogram_in_an_archive_need_not_match_the_pattern():
    write_edf("in/night-PSG.edf", marks={})
    stages = [edfio.EdfAnnotation(0, 4, "W"), edfio.EdfAnnotation(4, 6, "N1")]
    edfio.Edf([], annotations=stages).write("in/night-Hypnogram.edf")
    found = Stored(shutil.make_archive("a", "gztar", "in"), pattern="*-PSG.edf", epoch_length=2)
    assert found.y == ["W", "W", "N1", "N1", "N1"]


def test_the_parts_of_a_split_fif_file_in_an_archive_are_one_recording():
    signal = noise(3, 200_000, dtype=np.float32)
    raw = make_raw(signal, marks={})
    assert len(raw.save(placed("in/a_raw.fif"), split_size="2MB", buffer_size_sec=100, verbose="error")) > 1
    found = Stored(shutil.make_archive("a", "tar", "in"), epoch_length=500)
    assert_array_equal(np.hstack(found.X), signal)


def test_a_doubt_names_the_member_and_not_its_copy():
    write_edf("cut.edf")
    found = Stored(pack("a.zip", {"night/cut.edf": Path("cut.edf").read_bytes()[:-700]}))
    assert found.summary.doubts[0].startswith(f"{os.path.abspath('a.zip')}/night/cut.edf is cut short")


@pytest.mark.parametrize(
    "layout",
    ["{split}/{label}/1.png", "set/{label}/{split}/1.png", "seg_{split}/{label}/1.png", "{label}/{split}_1.png"],
)
def test_a_split_in_the_paths_is_chosen_or_pointed_out(layout):
    X = save_images(["in/" + layout.format(split=s, label=c) for s in ("train", "test") for c in "ab"])
    found = Stored("in", split="test")
    assert_array_equal(found.X, X[2:])
    assert found.y == ["a", "b"] and "--split" not in found.told
    assert "--split" in Stored("in").told
    with pytest.raises(ValueError, match="no split val.*test"):
        Stored("in", split="val")


def test_the_folders_of_a_file_system_are_no_classes():
    save_images([f"in/{name}/1.png" for name in ("a", "b", "lost+found", "System Volume Information")])
    assert Stored("in").y == ["a", "b"]


def test_a_split_without_labels_is_pointed_out():
    save_images(["in/train/a/1.png", "in/train/b/2.png", "in/test/3.png"])
    with pytest.raises(ValueError, match="No label for test/3.png.*--split train"):
        Stored("in")
    pack("a.zip", {"train.csv": b"label,p0,p1\n7,1,2\n8,3,4", "test.csv": b"p0,p1\n5,6", "about.csv": b"a"})
    assert Stored("a.zip", sample_shape=(1, 2), split="train").y == [7, 8]


def test_a_class_named_train_is_no_split():
    save_images([f"in/{name}/1.png" for name in ("bus", "car", "train")])
    assert Stored("in").y == ["bus", "car", "train"]
    with pytest.raises(ValueError, match="no split train"):
        Stored("in", split="train")


@pytest.mark.parametrize("source", ["in", "x.npy"])
def test_a_split_in_a_column_is_chosen_or_pointed_out(source):
    np.save("x.npy", X := save_images([f"in/{n}.png" for n in range(4)]))
    Path("t.csv").write_text("id,fold,part,label\n0,7,Training,a\n1,7,Test,b\n2,8,Validation,c\n3,8,Training,d")
    found = Stored(source, labels="t.csv", split="train,val")
    assert_array_equal(found.X, X[[0, 2, 3]])
    assert found.y == ["a", "c", "d"] and not found.summary.skipped
    assert "--split Training" in Stored(source, labels="t.csv").told


def test_the_rows_of_another_split_are_not_missed():
    save_images(["in/train/a.png", "in/test/b.png"])
    Path("t.csv").write_text("file,label\na.png,x\nb.png,y\nc.png,z")
    assert Stored("in", labels="t.csv", split="train").summary.unmatched == ["c.png"]


def test_a_split_in_an_array_file_is_chosen():
    X, y = noise(4, 6, 5), np.arange(4)
    np.savez("a.npz", X=X, y=y, split=["train", "test", "test", "train"])
    np.savez("b.npz", train_images=X[::3], train_labels=y[::3], test_images=X[1:3], test_labels=y[1:3])
    for source in ("a.npz", "b.npz"):
        found = Stored(source, split="test")
        assert_array_equal(found.X, X[1:3])
        assert found.y == [1, 2]
    assert "--split train" in Stored("a.npz").told
