"""From image files to predictions on a dask cluster. The calls are those of a laptop; only the ``Client`` is new.

    python examples/cluster.py          two local workers, on synthetic images in a temporary folder
    python examples/cluster.py --scheduler ADDRESS --source s3://bucket/photos --folder s3://bucket/results

The source has a sub-folder for each class. With URLs the workers need no disk in common with the client. Credentials
come from the environment, or from --storage. After a kill, the same command goes on where it stopped.
"""

import argparse
import io
import json
import tempfile
from contextlib import ExitStack

import fsspec
import numpy as np
from distributed import Client, LocalCluster

from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, ingest, open_store

IMAGES_PER_FILE = 1000


def write_synthetic_files(folder, n, storage_options):
    """Write noisy 16 x 16 images of a wave whose frequency is the class, a thousand to a .npy file."""
    file_system, root = fsspec.url_to_fs(folder, **storage_options)
    if file_system.exists(f"{root}/.complete"):
        return
    random = np.random.default_rng(0)
    for number, start in enumerate(range(0, n, IMAGES_PER_FILE)):
        wave = np.sin(0.3 * (1 + number % 3) * np.arange(16))
        images = np.outer(wave, wave) + random.normal(0, 0.5, (min(IMAGES_PER_FILE, n - start), 16, 16))
        np.save(content := io.BytesIO(), images.astype(np.float32))
        file_system.makedirs(f"{root}/wave{number % 3}", exist_ok=True)
        file_system.pipe_file(f"{root}/wave{number % 3}/{number}.npy", content.getvalue())
    file_system.pipe_file(f"{root}/.complete", b"")


def is_finished(store, storage_options):
    try:
        open_store(store, storage_options)
    except (FileNotFoundError, ValueError):  # absent, or unfinished
        return False
    return True


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scheduler", help="the address of a running dask scheduler")
    parser.add_argument("--source", help="the path or URL of a folder or an archive of images")
    parser.add_argument("--store", help="the path or URL of a sample store, to use in place of --source")
    parser.add_argument("--folder", help="the path or URL for the results; a temporary folder by default")
    parser.add_argument("--storage", type=json.loads, default={}, help='fsspec options, as in {"endpoint_url": ...}')
    parser.add_argument("--resize", default="64x64", help="the size of the source's images in the store")
    parser.add_argument("--samples", type=int, default=200_000, help="how many synthetic images")
    options = parser.parse_args(arguments)
    if options.scheduler and not options.folder:
        parser.error("--scheduler needs a --folder that every worker reaches")
    storage = options.storage

    with ExitStack() as stack:
        folder = (options.folder or stack.enter_context(tempfile.TemporaryDirectory())).rstrip("/")
        address = options.scheduler or stack.enter_context(
            LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        )
        client = stack.enter_context(Client(address))

        store = options.store or f"{folder}/samples.zarr"
        if not (options.store or options.source):
            print(f"The images are synthetic, in {folder}/files.")
            write_synthetic_files(f"{folder}/files", options.samples, storage)
        if not (options.store or is_finished(store, storage)):
            reading = {"resize": options.resize} if options.source else {"sample_axis": 0}
            print(ingest(options.source or f"{folder}/files", store, **reading, verbose=True, storage_options=storage))

        model = NTSDRClassifier(
            StretchedNTSDR(memory_limit="1GB", verbose=True, random_state=0, storage_options=storage)
        )
        print(f"{len(client.nthreads())} workers. {model.plan(store)}")
        model.fit(store, checkpoint=f"{folder}/checkpoint")
        model.save(f"{folder}/model.zarr", overwrite=True)
        model.transform_to(store, f"{folder}/predictors.zarr", overwrite=True)  # each worker writes its own chunks
        accuracy = model.score(store)
        shape = open_store(f"{folder}/predictors.zarr", storage).shape
        print(f"Wrote predictors {shape}. Accuracy on the training samples: {accuracy:.3f}")
        return accuracy


if __name__ == "__main__":
    main()
