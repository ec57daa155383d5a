"""A fit's state on a disk or at a URL, from which a killed fit goes on."""

import glob
import hashlib
import math
import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.arrays import row_slices
from ntsdr_scale.model.fitted import FitState
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import ColumnReducer, ResponseScan, column_digest
from ntsdr_scale.sources.values import responses, sample_weights
from ntsdr_scale.storage.format import read_checkpoint, write_checkpoint
from ntsdr_scale.storage.locations import StorageOptions, StrPath
from ntsdr_scale.storage.output import check_target, store_kind
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import Pilot

# Settings that earlier releases did not record, with the values that they stood for.
IMPLIED_SETTINGS = {"capacity": "1.0", "robust": "True", "center_groups": "False", "covariates": "[]"}
MAX_SAVING_SHARE = 0.1  # of the time of a search whose checkpoint is at a URL


class Checkpoint:
    """The state of one fit, checked against its settings and its data. With no path it is kept in memory alone."""

    def __init__(
        self,
        path: StrPath | None,
        data: Collection,
        options: Options,
        seed: int,
        *,
        seeded: bool,
        head: bool,
        storage_options: StorageOptions | None = None,
    ):
        names = [each.name for each in options.decompositions]
        settings = {name: _summary(value) for name, value in options.given().items()}
        settings["decomposition"] = names[0] if len(names) == 1 else "auto"
        settings["covariates"] = repr(list(data.covariates))
        settings["random_state"] = str(seed if seeded else None)
        settings["head"] = str(head)
        self.state = FitState(seed, settings, "", {}, None, names)
        self._options = options
        self._storage_options = storage_options
        self._next_save = -math.inf
        self.path: Path | str | None = None
        if path is None:
            return
        inputs = [data.location] if data.location else []
        self.path = check_target(
            path, kind="checkpoint", overwrite=True, inputs=inputs, storage_options=storage_options
        )
        if isinstance(self.path, Path):
            _recover(self.path)
        if store_kind(self.path, storage_options):
            self.state = read_checkpoint(self.path, storage_options)
            saved = IMPLIED_SETTINGS | self.state.settings
            if changed := [name for name, value in saved.items() if settings.get(name) != value]:
                self._refuse(f"other settings ({', '.join(changed)})")

    def narrowed(self, options: Options) -> Options:
        """Go on with the decompositions that the fit began with, though a later release may know more."""
        began = self.state.decompositions
        known = tuple(each for each in options.decompositions if each.name in began)
        if len(known) < len(began):
            self._refuse("other settings (decomposition)")
        return replace(options, decompositions=known)

    def check_data(self, data: Collection, scan: ResponseScan, pilot: Pilot, reduce_column: ColumnReducer) -> None:
        """Compare the shape, all the columns, the pilot's samples, and what is cheap to learn of the rest."""
        fingerprint = data.X.fingerprint()
        for source in data.columns("covariates", *(["groups"] if self._options.center_groups else [])).values():
            fingerprint += f" {column_digest(source, reduce_column)}"

        def digest_with(columns: object) -> str:
            digest = hashlib.sha256(f"{data.shape} {columns} {fingerprint}".encode())
            for rows in row_slices(len(pilot.samples), pilot.samples[0].size):
                digest.update(np.ascontiguousarray(pilot.samples[rows], np.float64).data)
            if pilot.groups is not None:
                digest.update(pilot.groups.astype(np.int64).data)
            return digest.hexdigest()

        found = digest_with(scan.digest)
        if not self.state.data:
            self.state.data = found
            self.save()  # a path that cannot be written fails before the long work
        elif self.state.data == found:
            # Release 0.2.0 did not record "decomposition". Only a fit of release 0.1.0, which has the other digest
            # and knew the SVD alone, may go on under "auto".
            if len(self.state.decompositions) == 1 < len(self._options.decompositions):
                self._refuse("other settings (decomposition)")
        elif self.state.data != digest_with(_serial_digest(data, scan)):
            self._refuse("other data")

    def save(self) -> None:
        if self.path is not None:
            started = time.monotonic()
            write_checkpoint(self.path, self.state, self._storage_options)
            self._next_save = started + (time.monotonic() - started) / MAX_SAVING_SHARE

    def save_if_due(self) -> None:
        """Save after a short step. At a URL a save takes many requests, and may take longer than the step."""
        if isinstance(self.path, Path) or time.monotonic() >= self._next_save:
            self.save()

    def _refuse(self, cause: str) -> None:
        raise ValueError(
            f"The checkpoint {hide_secrets(self.path)} comes from a fit with {cause}. Run that fit to go on with it, "
            "or delete it or choose another checkpoint path to start anew."
        )


def _serial_digest(data: Collection, scan: ResponseScan) -> str:
    """The digest of y and the weights in a checkpoint of release 0.1.0."""
    from pandas.util import hash_array

    assert data.y is not None
    digest = hashlib.sha256()
    for rows, block in data.scan(data.y):
        digest.update(hash_array(responses(block, rows, data.y.name, scan.classes is not None).ravel()).data)
    for rows, block in () if data.weights is None else data.scan(data.weights):
        digest.update(sample_weights(block, rows, "sample_weight").tobytes())
    return digest.hexdigest()


def _recover(path: Path) -> None:
    """Clear what a kill during a save left. Without an atomic swap, that may be the last whole checkpoint."""
    pattern = f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}"
    for earlier in path.parent.glob(f"{pattern}.earlier"):
        if not path.exists():
            earlier.rename(path)
        shutil.rmtree(earlier, ignore_errors=True)
    for draft in path.parent.glob(f"{pattern}.partial"):
        shutil.rmtree(draft, ignore_errors=True)


def _summary(value: object) -> str:
    if isinstance(value, tuple) and value and isinstance(value[0], np.ndarray):
        return hashlib.sha256(b"".join(each.tobytes() for each in value)).hexdigest()
    return repr(value)
