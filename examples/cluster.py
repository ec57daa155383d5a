"""Fit and transform on a dask cluster. The calls are those of a laptop; only the ``Client`` is new.

    python examples/cluster.py                      two local workers, on synthetic images
    python examples/cluster.py --scheduler ADDRESS --store samples.zarr --folder results

On a real cluster, the store and the folder must lie where every worker sees them.
"""

import argparse
import tempfile
from contextlib import ExitStack
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster

from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, write_samples


def synthetic_store(path, n):
    """Write noisy 16 x 16 images of a wave whose frequency is the class. They are never all in memory."""
    y = np.arange(n) % 3
    waves = np.sin(np.outer([0.3, 0.6, 0.9], np.arange(16)))
    patterns = (waves[:, :, None] * waves[:, None, :]).astype(np.float32)
    labels = da.from_array(y, chunks=10_000)
    signal = labels.map_blocks(lambda block: patterns[block], new_axis=(1, 2), chunks=(*labels.chunks, 16, 16))
    noise = da.random.default_rng(0).standard_normal(signal.shape, chunks=signal.chunks, dtype=np.float32)
    return write_samples(path, signal + noise / 2, y)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scheduler", help="the address of a running dask scheduler")
    parser.add_argument("--store", help="the path or URL of a store with classes")
    parser.add_argument("--folder", type=Path, help="for the checkpoint and the results; a temporary one by default")
    parser.add_argument("--samples", type=int, default=200_000, help="how many synthetic images")
    options = parser.parse_args(arguments)
    if options.scheduler and not options.folder:
        parser.error("--scheduler needs a --folder that every worker sees")

    with ExitStack() as stack:
        folder = options.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        store = options.store or folder / "synthetic.zarr"
        if not options.store:
            print(f"The images are synthetic, in {store}.")
            if not store.exists():
                synthetic_store(store, options.samples)
        address = options.scheduler or stack.enter_context(
            LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        )
        client = stack.enter_context(Client(address))

        model = NTSDRClassifier(StretchedNTSDR(memory_limit="1GB", verbose=True, random_state=0))
        print(f"{len(client.nthreads())} workers. {model.plan(store)}")
        model.fit(store, checkpoint=folder / "checkpoint")  # after a kill, the same command goes on from here
        model.save(folder / "model.zarr", overwrite=True)
        model.transform_to(store, folder / "predictors.zarr", overwrite=True)  # each worker writes its own chunks
        accuracy = model.score(store)
        shape = zarr.open_array(folder / "predictors.zarr", mode="r").shape
        print(f"Wrote predictors {shape}. Accuracy on the training samples: {accuracy:.3f}")
        return accuracy


if __name__ == "__main__":
    main()
