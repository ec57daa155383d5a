"""Ingest gives one store from any source, on any scheduler, and after any interruption."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
import warnings
from functools import partial
from http.server import SimpleHTTPRequestHandler
from pathlib import Path

import dask
import mne
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image

from examples import cluster as example
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, ingest, open_store, write_samples
from ntsdr_scale.exceptions import ReadingWarning
from ntsdr_scale.ingestion import listing, tasks, writer
from ntsdr_scale.ingestion.files import File, FileList
from ntsdr_scale.ingestion.formats import DICOM_READER, PILLOW_READER
from ntsdr_scale.ingestion.names import natural_key
from ntsdr_scale.storage import locations
from ntsdr_scale.storage.locations import Location, StorageError
from tests.engine.server import Server, serving
from tests.s3 import SECRET, s3_server

N = 24
IMAGES = np.random.default_rng(0).integers(1, 250, (N, 6, 5), np.uint8)
NAMES = [f"{'ab'[2 * index // N]}/im {index}é.bmp" for index in range(N)]


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch, tmp_path):
    """Tasks of four files."""
    monkeypatch.setattr(tasks, "MIN_TASK_BYTES", 4 * tasks.FILE_BYTES)
    monkeypatch.setattr(locations, "RETRY_PAUSES", (0.001,))
    monkeypatch.chdir(tmp_path)
    for name, image in zip(NAMES, IMAGES, strict=True):
        save(f"in/{name}", image)


@pytest.fixture
def memory(tmp_path):
    yield (url := f"memory://{tmp_path.name}")
    Location.of(url).remove()


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster


@pytest.fixture
def reads(monkeypatch):
    """The names of the files that this process reads. The one named ``reads.fatal`` interrupts the run."""

    class Names(list):
        fatal = None

    names, read = Names(), File.read

    def logged(file, options):
        if file.name == names.fatal:
            names.fatal = None
            raise KeyboardInterrupt
        names.append(file.name)
        return read(file, options)

    monkeypatch.setattr(File, "read", logged)
    return names


def save(path, image):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(path)


def upload(folder, url, options=None):
    target = Location.of(url, options)
    for key, content in contents(folder).items():
        (target / key).write(content)
    return url


def contents(store, options=None):
    location = Location.of(store, options)
    return {key: (location / key).read() for key in location.list_files()}


def expected(source="in", **options):
    ingest(source, "expected.zarr", overwrite=True, **options)
    return contents("expected.zarr")


def stored(name, store="out.zarr"):
    return zarr.open_group(store, mode="r")[name][:]


@pytest.mark.parametrize("chunk_bytes", [30, 4 * 30, 7 * 30, 2**21])
@pytest.mark.parametrize("threads", [1, 3])
def test_samples_keep_their_order_across_tasks_chunks_and_gaps(monkeypatch, chunk_bytes, threads):
    monkeypatch.setattr(writer, "CHUNK_BYTES", chunk_bytes)
    monkeypatch.setattr(tasks, "MIN_THREADED_FILE_BYTES", 0)
    bad = [0, 9, 12, 13, 14, 15]
    for index in bad:
        Path("in", NAMES[index]).write_text("no image")
    with dask.config.set(num_workers=threads):
        with pytest.raises(ValueError, match=NAMES[0]):
            ingest("in", "out.zarr")
        assert os.listdir() == ["in"]
        summary = ingest("in", "out.zarr", skip_bad=True)
    assert_array_equal(stored("X"), np.delete(IMAGES, bad, axis=0), strict=True)
    assert stored("ids").tolist() == np.delete(NAMES, bad).tolist()
    assert list(summary.skipped) == [NAMES[index] for index in bad]


def test_a_late_color_image_and_a_late_depth_change_all_samples():
    save("in/b/y.png", deep := IMAGES[0] * np.uint16(200))
    save("in/b/z.png", color := np.moveaxis(IMAGES[:3], 0, -1))
    ingest("in", "out.zarr")
    gray = np.repeat(np.concatenate([IMAGES, deep[None]])[..., None], 3, axis=-1)
    assert_array_equal(stored("X"), np.concatenate([gray, color[None]]), strict=True)


@pytest.mark.parametrize("source", ["in", "in.zip", "in.tar", "in.tar.gz"])
def test_a_source_a_table_and_a_store_at_urls_give_the_local_store(memory, source):
    Path("in/labels.csv").write_text("file,label\n" + "".join(f"{n},{i % 3}\n" for i, n in enumerate(NAMES)), "utf-8")
    for kind in ("zip", "tar", "gztar"):
        shutil.make_archive("in", kind, "in")
    upload(".", memory)
    ingest(f"{memory}/{source}", f"{memory}/out", labels=f"{memory}/{source}/labels.csv")
    assert contents(f"{memory}/out") == expected(labels="in/labels.csv")


def test_an_archive_and_a_table_come_from_a_plain_web_server_and_its_signature_is_not_shown(tmp_path):
    shutil.make_archive("in", "zip", "in")
    np.save("y.npy", np.arange(N) % 3)
    with serving(tmp_path, ranges=False, query="sig=hunter2") as server:
        summary = ingest(f"{server.url}/in.zip?sig=hunter2", "out.zarr", labels=f"{server.url}/y.npy?sig=hunter2")
    assert contents("out.zarr") == expected(labels="y.npy")
    assert "hunter2" not in str(summary.to_dict())


def test_a_folder_is_read_through_the_index_pages_of_a_web_server(tmp_path):
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with Server(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            ingest(f"http://127.0.0.1:{server.server_port}/in", "out.zarr")
        finally:
            server.shutdown()
    assert contents("out.zarr") == expected()


def test_series_are_padded_to_the_longest_of_all_tasks():
    Path("series").mkdir()
    for length in range(20, 32):
        np.save(f"series/{length}.npy", np.ones((2, length), np.float32))
    ingest("series", "out.zarr", resize_mode="pad")
    assert stored("X").shape == (12, 2, 31)


def test_an_ome_zarr_image_is_read_from_a_url(memory):
    for index in range(2):
        axes = [{"name": name, "type": "space"} for name in "yx"]
        scale = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1]}]}
        attributes = {"ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [scale]}]}}
        zarr.create_group(f"ome/{index}.ome.zarr", attributes=attributes).create_array("0", data=IMAGES[index])
    ingest(upload("ome", memory), "out.zarr")
    assert_array_equal(stored("X"), IMAGES[:2])


def write_recordings():
    """Two BIDS subjects in BrainVision files, whose events and participants lie in tables."""
    for subject in (1, 2):
        signal = 1e-5 * np.random.default_rng(subject).normal(size=(2, 600))
        raw = mne.io.RawArray(signal, mne.create_info(["Cz", "Pz"], 100, "eeg"), verbose="error")
        stem = Path(f"bids/sub-{subject}/eeg/sub-{subject}_task-a")
        stem.parent.mkdir(parents=True)
        mne.export.export_raw(f"{stem}_eeg.vhdr", raw, verbose="error")
        Path(f"{stem}_events.tsv").write_text(f"onset\tduration\ttrial_type\n1\t0\tgo\n{2 + subject}\t0\tstop\n")
    Path("bids/dataset_description.json").write_text("{}")
    Path("bids/participants.tsv").write_text("participant_id\tage\nsub-1\t30\nsub-2\t40\n")


def test_recordings_at_a_url_bring_their_other_files_and_store_their_onsets(memory):
    write_recordings()
    options = {"tmin": 0, "tmax": 0.49, "covariate_columns": "age"}
    ingest(upload("bids", f"{memory}/bids"), "out.zarr", **options)
    assert contents("out.zarr") == expected("bids", **options)
    ingest("bids/sub-1/eeg/sub-1_task-a_eeg.vhdr", "out.zarr", append=True, group_pattern="(sub-1)", **options)
    data = open_store("out.zarr")
    assert data.onsets.read(0, 6).tolist() == [1, 3, 1, 4, 1, 3]
    assert data.epoch_duration == pytest.approx(0.5)
    assert len(set(data.recordings.read(0, 6).tolist())) == 3
    assert data.stored_covariates["age"].read(0, 6).tolist() == [30, 30, 40, 40, 30, 30]


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_recordings_in_an_archive_bring_their_other_files(kind):
    write_recordings()
    options = {"tmin": 0, "tmax": 0.49, "covariate_columns": "age", "pattern": "*.vhdr"}
    ingest(shutil.make_archive("bids", kind, "bids"), "out.zarr", **options)
    assert contents("out.zarr") == expected("bids", **options)
    assert stored("y").tolist() == ["go", "stop"] * 2 and stored("covariates/age").tolist() == [30, 30, 40, 40]


def test_a_file_at_the_root_of_a_file_system_is_read(tmp_path):
    np.save("x.npy", IMAGES)
    (file := Location.of(url := f"memory://{tmp_path.name}.npy")).write(Path("x.npy").read_bytes())
    try:
        ingest(url, "out.zarr")
    finally:
        file.parent.remove([file.name])
    assert_array_equal(stored("X"), IMAGES)


def test_a_store_is_not_ingested_again():
    with pytest.raises(ValueError, match="is a zarr store already"):
        ingest(write_samples("samples.zarr", IMAGES), "out.zarr")


def test_a_categorical_covariate_stays_categories_when_those_are_numbers():
    sites = pd.Categorical([1, 2, 30] * (N // 3))
    write_samples("out.zarr", IMAGES, covariates=pd.DataFrame({"site": sites}))
    assert stored("covariates/site").tolist() == ["1", "2", "30"] * (N // 3)
    sites[5] = None
    with pytest.raises(ValueError, match="Entry 5 of covariates/site is missing"):
        write_samples("gap.zarr", IMAGES, covariates={"site": sites})


def test_covariates_of_any_name_are_stored_and_an_append_must_bring_them():
    table = pd.DataFrame({"dose mg/kg": np.arange(N) / 2, "Dose mg/kg": ["x", "y"] * (N // 2), "..": np.arange(N)})
    for _ in range(2):
        write_samples("out.zarr", IMAGES, ["a"] * N, covariates=table, overwrite=True)
    found = open_store("out.zarr").stored_covariates
    assert {name: column.read(0, N).tolist() for name, column in found.items()} == table.to_dict("list")
    with pytest.raises(ValueError, match="covariates of .* are .*dose mg/kg.*--covariate-columns"):
        ingest("in", "out.zarr", append=True)


def test_an_append_at_a_url_leaves_the_full_chunks_alone(memory, monkeypatch):
    monkeypatch.setattr(writer, "CHUNK_BYTES", 5 * 30)
    for store in (memory, "out.zarr"):
        ingest("in", store, pattern="a/*")
        first_chunk = (Location.of(store) / "X/c/0/0/0").entry()
        ingest("in", store, pattern="b/*", append=True)
        assert (Location.of(store) / "X/c/0/0/0").entry() == first_chunk
    assert contents(memory) == contents("out.zarr") == expected()


@pytest.mark.parametrize("place", ["disk", "url"])
def test_an_interrupted_run_goes_on_with_the_task_in_flight(reads, memory, place):
    store = memory if place == "url" else "out.zarr"
    reads.fatal = NAMES[21]
    with pytest.raises(KeyboardInterrupt):
        ingest("in", store)
    with pytest.raises((ValueError, FileNotFoundError), match="unfinished|no store"):
        open_store(store)
    with pytest.raises(ValueError, match="No data files"):  # a slip costs none of the work
        ingest("in", store, pattern="*.mistyped")
    reads.clear()
    assert ingest("in", store).resumed == 20
    assert reads == NAMES[:1] + NAMES[20:]  # the first file settles the size
    assert contents(store) == expected()
    assert not [name for name in os.listdir() if name.startswith(".")]


@pytest.mark.parametrize("change", ["file", "option", "piece", "skip_bad"])
def test_a_resumed_run_notices_what_has_changed(reads, change):
    Path("in", NAMES[1]).write_text("no image")
    reads.fatal = NAMES[21]
    with pytest.raises(KeyboardInterrupt):
        ingest("in", "out.zarr", skip_bad=True)
    options = {"skip_bad": change != "skip_bad", "resize": 4 if change == "option" else None}
    if change == "file":
        save(f"in/{NAMES[9]}", 255 - IMAGES[9])  # of the same size
        os.utime(f"in/{NAMES[9]}", (1, 1))
    elif change == "piece":
        os.truncate(next(Path(".out.zarr.parts").glob("*.0")), 9)
    elif change == "skip_bad":
        with pytest.raises(ValueError, match=NAMES[1]):
            ingest("in", "out.zarr", **options)
        return
    assert ingest("in", "out.zarr", **options).resumed == (0 if change == "option" else 16)
    assert contents("out.zarr") == expected(**options)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and locks")
def test_a_live_run_keeps_others_out_and_a_killed_one_is_resumed():
    code = (
        "from ntsdr_scale.ingestion import ingest, pipeline, tasks; tasks.MIN_TASK_BYTES = 4 * tasks.FILE_BYTES;"
        "pipeline.finish_store = lambda *_: input('committing\\n'); ingest('in', 'out.zarr')"
    )
    with subprocess.Popen([sys.executable, "-uc", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"committing\n"
            with pytest.raises(FileExistsError, match="Another run"):
                ingest("in", "out.zarr")
        finally:
            process.send_signal(signal.SIGKILL)
    assert ingest("in", "out.zarr").resumed == N
    assert sorted(os.listdir()) == ["in", "out.zarr"]
    assert contents("out.zarr") == expected()


def test_a_failing_server_is_no_reason_to_skip_a_file_and_the_run_goes_on():
    s3 = s3_server()
    source = upload("in", f"{s3.bucket()}/in", s3.options)
    options = {"skip_bad": True, "storage_options": s3.options}
    with s3.intercepting(lambda _, path: 403 if "im 21" in path else None), pytest.raises(StorageError, match="im 21"):
        ingest(source, "out.zarr", **options)
    assert ingest(source, "out.zarr", **options).resumed == 20
    assert contents("out.zarr") == expected()


@pytest.mark.parametrize("source", ["in", "in.tar.gz"])
def test_workers_read_a_bucket_and_write_the_same_store_into_it(cluster, reads, source):
    s3 = s3_server()
    shutil.make_archive("in", "gztar", "in")
    bucket = s3.bucket()
    s3.fs.put(source, f"{bucket}/{source}", recursive=True)
    with Client(cluster):
        summary = ingest(f"{bucket}/{source}", f"{bucket}/out", storage_options=s3.options)
    assert reads == NAMES[:1] and not summary.notes
    assert s3.files(f"{bucket}/out") == expected()


def test_the_example_goes_from_a_bucket_to_a_bucket(cluster, monkeypatch):
    monkeypatch.setattr(example, "IMAGES_PER_FILE", 30)
    monkeypatch.setattr(example, "StretchedNTSDR", partial(StretchedNTSDR, tuning=None))  # the local test searches
    s3 = s3_server()
    bucket = s3.bucket()
    arguments = ["--scheduler", cluster.scheduler_address, "--folder", bucket, "--storage", json.dumps(s3.options)]
    assert example.main([*arguments, "--samples", "90"]) > 0.9
    assert not any(SECRET.encode() in content for content in s3.files(bucket).values())


def test_workers_that_cannot_see_the_store_send_their_samples_and_the_client_reads_what_they_cannot(
    cluster, reads, memory
):
    with Client(cluster):
        ingest("in", f"{memory}/out")
        assert reads == NAMES[:1]
        summary = ingest(upload("in", f"{memory}/in"), "out.zarr")
    assert "cannot see the files" in str(summary)
    assert contents(f"{memory}/out") == contents("out.zarr") == expected()


def test_a_model_predicts_from_a_url_and_says_what_ingest_would_note(memory):
    ingest("in", "out.zarr")
    model = NTSDRClassifier(StretchedNTSDR(core_shape=2, n_landmarks=4, tuning=None, random_state=0)).fit("out.zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("error", ReadingWarning)
        assert_array_equal(model.predict_proba(upload("in", memory)), model.predict_proba(IMAGES))
    save("in/a/clear.png", np.zeros((6, 5, 2), np.uint8))
    Path("in/scan.xyz").write_text("of no known format")
    notes = ingest("in", "noted.zarr", like=model).notes
    with pytest.warns(ReadingWarning) as caught:
        model.predict("in")
    assert len(notes) == 2 and [str(each.message) for each in caught if each.category is ReadingWarning] == notes


def test_copies_are_counted_and_those_across_classes_groups_and_splits_pointed_out():
    names = [
        "train/a/s1_0",
        "train/a/s1_1",
        "train/a/s1_2",
        "train/b/s1_3",
        "train/b/s2_4",
        "test/b/s3_5",
        "test/a/s3_6",
    ]
    for name, index in zip(names, [0, 0, 1, 1, 2, 2, 3], strict=True):
        save(f"set/{name}.{'png' if name[-1] in '024' else 'bmp'}", IMAGES[index])
    summary = ingest("set", "out.zarr", group_pattern=r"(s\d)_")
    assert (summary.count, summary.duplicates) == (7, 3)
    assert summary.duplicates_across == {"classes": 1, "groups": 1, "splits": 1}
    assert "different classes, such as train/b/s1_3.bmp = train/a/s1_2.png" in str(summary)
    assert ingest("in", "distinct.zarr").duplicates == 0


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text("aAbß 0019._-é", min_size=1, max_size=6), unique=True))
def test_the_compact_sort_is_the_natural_one(names):
    order = listing.natural_order(np.array(names, writer.TEXT))
    assert [names[index] for index in order] == sorted(names, key=natural_key)


def test_a_list_of_files_gives_back_its_files_and_is_small():
    def files():
        yield File("odd", "/elsewhere/odd", DICOM_READER, size=3, sidecars=(("a", b"b"),))
        for index in range(20_000):
            yield File(f"class/image_{index:07}.png", f"/data/class/image_{index:07}.png", PILLOW_READER, size=index)

    tracemalloc.start()
    compact = FileList.of(files())
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert list(compact) == list(files())
    assert list(compact[compact.name_mask(lambda name: "7" not in name)]) == [f for f in files() if "7" not in f.name]
    assert held < 80 * len(compact)
