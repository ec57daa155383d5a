"""Every command on a cluster whose workers share no files with the client, with faults on the way.

The client with its scheduler, an S3 server and two workers each run in a network namespace made here, and none has a
route to anything else. An empty file system hides the client's folder from the workers. This needs Linux, root,
iproute2 and SeaweedFS (``micromamba create -p DIR -c conda-forge seaweedfs``). The images are Fashion-MNIST's.
Run one at a time: SeaweedFS keeps sockets under fixed names in /tmp.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import zarr
from PIL import Image

from benchmarks.common import fashion, parser, print_table
from benchmarks.scale import Repeated
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, ingest, load, open_store, write_samples
from ntsdr_scale.storage.format import read_checkpoint

HOSTS = {"client": "10.77.0.1", "server": "10.77.0.2", "worker0": "10.77.0.3", "worker1": "10.77.0.4"}
SCHEDULER = f"tcp://{HOSTS['client']}:8786"
S3 = {"key": "made-up-key", "secret": "made-up-secret", "endpoint_url": f"http://{HOSTS['server']}:8333"}
BUCKET = "s3://study"
PLAIN_FIT = "--decomposition", "svd", "--tuning", "none", "--random-state", "0"
PATIENCE = 600  # seconds
Row = tuple[str, str]


@contextmanager
def namespaces() -> Iterator[str]:
    """Yield the prefix of a namespace for each host. The client's holds the bridge that joins them."""

    def ip(command: str) -> None:
        subprocess.run(["ip", *command.split()], check=True)

    prefix = f"ntsdr{os.getpid()}-"
    with ExitStack() as stack:
        for host, address in HOSTS.items():
            ip(f"netns add {prefix}{host}")
            stack.callback(ip, f"netns delete {prefix}{host}")
            if host == "client":
                ip(f"-n {prefix}client link add eth0 type bridge")
            else:
                ip(f"-n {prefix}client link add {host} type veth peer name eth0 netns {prefix}{host}")
                ip(f"-n {prefix}client link set {host} master eth0 up")
            ip(f"-n {prefix}{host} address add {address}/24 dev eth0")
            ip(f"-n {prefix}{host} link set eth0 up")
            ip(f"-n {prefix}{host} link set lo up")
        yield prefix


def wait_until(condition: Callable[[], Any]) -> Any:
    """Return the first true value. An error counts as false, since the server may still be starting."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with suppress(Exception):
            if value := condition():
                return value
        time.sleep(0.3)
    return condition() or sys.exit("Waited in vain.")


class Site:
    """The processes of all hosts, as seen from the client's namespace."""

    def __init__(self, prefix: str, folder: Path, weed: str):
        self.prefix = prefix
        self.folder = folder
        self.weed = weed
        self.own = folder / "client"
        self.processes: dict[str, subprocess.Popen] = {}
        self.files = fsspec.filesystem("s3", use_listings_cache=False, **S3)
        self.own.mkdir()
        (folder / "volumes").mkdir()
        keys = {"accessKey": S3["key"], "secretKey": S3["secret"]}
        identity = {"name": "bench", "credentials": [keys], "actions": ["Admin", "Read", "Write", "List"]}
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))

    def start(self, name: str, host: str, *command: object) -> subprocess.Popen:
        with open(self.folder / f"{name}.log", "w") as log:
            self.processes[name] = subprocess.Popen(
                ["ip", "netns", "exec", self.prefix + host, *map(str, command)],
                stdout=log,
                stderr=log,
                cwd=self.own if host == "client" else self.folder,
                env=os.environ | {"TMPDIR": str(self.own)},
            )
        return self.processes[name]

    def kill(self, *names: str) -> None:
        for name in names:
            self.processes[name].kill()
            self.processes.pop(name).wait()

    def start_server(self) -> None:
        flags = f"-ip={HOSTS['server']} -master.telemetry=false -s3 -s3.port.iceberg=0 -s3.config=s3.json -dir=volumes"
        self.start("server", "server", self.weed, "server", *flags.split(), "-volume.max=32")

    def start_cluster(self) -> None:
        flags = "--host", HOSTS["client"], "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        self.start("scheduler", "client", sys.executable, "-m", "dask", "scheduler", *flags)
        self.start_worker("worker0")
        self.start_worker("worker1")

    def start_worker(self, host: str) -> None:
        hide = "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', self.own
        flags = f"--host {HOSTS[host]} --nthreads 1 --memory-limit 2GB --no-nanny --no-dashboard"
        self.start(
            host, host, "unshare", "-m", *hide, sys.executable, "-m", "dask", "worker", SCHEDULER, *flags.split()
        )

    def begin(self, command: str, *arguments: object) -> subprocess.Popen:
        flags = [f"--storage-option={name}={value}" for name, value in S3.items()]
        flags += [] if command == "info" else ["--scheduler", SCHEDULER]
        return self.start("command", "client", sys.executable, "-m", "ntsdr_scale", command, *arguments, *flags)

    def finish(self, *, fails: bool = False) -> str:
        """Wait for the command, and return what it printed."""
        code = self.processes["command"].wait(PATIENCE)
        printed = (self.folder / "command.log").read_text()
        if bool(code) != fails or S3["secret"] in printed or "Traceback" in printed:
            sys.exit(f"{self.processes['command'].args[7:10]} ended with {code}:\n{printed}")
        return printed

    def run(self, command: str, *arguments: object, fails: bool = False) -> str:
        self.begin(command, *arguments)
        return self.finish(fails=fails)

    def wait_while_running(self, condition: Callable[[], Any]) -> Any:
        found = wait_until(lambda: self.processes["command"].poll() is not None or condition())
        if self.processes["command"].poll() is not None:
            sys.exit(f"The command ended before its fault:\n{self.finish()}")
        return found


def line_with(word: str, printed: str) -> str:
    return next((line.strip() for line in printed.splitlines() if word in line.lower()), "NOT PRINTED")


def from_files(site: Site, images: np.ndarray, labels: np.ndarray) -> Iterator[Row]:
    """From PNG files in the bucket to every kind of result in the bucket."""
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        (folder := site.own / "images" / f"class{label}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{index}.png")
    site.files.put(str(site.own / "images"), f"{BUCKET}/images", recursive=True, batch_size=8)
    store = f"{BUCKET}/samples.zarr"
    model = f"{BUCKET}/model.zarr"

    site.begin("ingest", f"{BUCKET}/images", store)
    site.wait_while_running(lambda: len(site.files.find(store)) > 6)
    site.kill("command")
    yield "ingest, client killed: info says", line_with("finish", site.run("info", store, fails=True))
    yield "ingest, run again", line_with("resumed", site.run("ingest", f"{BUCKET}/images", store))
    ingest(site.own / "images", site.own / "samples.zarr")
    X = open_store(site.own / "samples.zarr").X.read(0, len(images))
    yield "the store equals one ingested on threads", str(np.array_equal(open_store(store, S3).X.read(0, len(X)), X))

    site.run("fit", store, model, *PLAIN_FIT)
    site.run("info", model)
    site.run("evaluate", store, *PLAIN_FIT, "--permutations", 19, "--predictions", f"{BUCKET}/out-of-fold.csv")
    site.run("score", model, store)
    site.run("report", model, store, f"{BUCKET}/report.html")
    site.run("transform", model, store, f"{BUCKET}/predictors.zarr")
    expected = load(model, storage_options=S3)
    found = zarr.open_array(f"{BUCKET}/predictors.zarr", mode="r", storage_options=S3)[:]
    yield "transform against threads, largest difference", f"{np.abs(found - expected.transform(X)).max():.1e}"
    sources = {"the store": store, "files in the bucket": f"{BUCKET}/images", "the client's own files": "images"}
    for index, (name, samples) in enumerate(sources.items()):
        site.run("predict", model, samples, table := f"{BUCKET}/predictions{index}.csv")
        predicted = [line.split(",")[1] for line in site.files.read_text(table).splitlines()[1:]]
        yield f"predict on {name} equals threads", str(predicted == expected.predict(X).tolist())


def with_faults(site: Site, X: Repeated, y: np.ndarray, away: float) -> Iterator[Row]:
    """One checkpointed fit loses a worker, the server, its client and its scheduler. Then a transform is killed."""
    store = f"{BUCKET}/large.zarr"
    model = f"{BUCKET}/large-model.zarr"
    checkpoint = f"{BUCKET}/checkpoint"
    write_samples(store, X, y, storage_options=S3)
    fit = "fit", store, model, *PLAIN_FIT, "--no-score", "--checkpoint", checkpoint

    def saved_rows() -> int:
        return read_checkpoint(checkpoint, S3).model.statistics.n_rows

    def next_save(after: int) -> int:
        return site.wait_while_running(lambda: (rows := saved_rows()) > after and rows)

    site.begin(*fit)
    rows = next_save(0)
    site.kill("worker0")
    site.start_worker("worker0")
    yield f"fit, a worker killed at {rows:,} rows", f"went on to {(rows := next_save(rows)):,}"
    site.kill("server")
    time.sleep(away)
    site.start_server()
    yield f"the server killed, and away for {away:.0f} s", f"went on to {(rows := next_save(rows)):,}"
    site.kill("command")
    site.begin(*fit)
    yield "the client killed, and run again", f"went on to {(rows := next_save(rows)):,}"
    site.kill("scheduler")
    yield "the scheduler killed", line_with("scheduler was lost", site.finish(fails=True))
    site.kill("worker0", "worker1")
    site.start_cluster()
    site.run(*fit)
    found = load(model, storage_options=S3)
    expected = NTSDRClassifier(StretchedNTSDR(tuning=None, random_state=0)).fit(open_store(store, S3))
    difference = np.abs(found.transform(X[:2000]) - expected.transform(X[:2000])).max()
    yield "run again on a new cluster", f"{found.n_samples_seen_:,} of {len(y):,} samples counted"
    yield "its predictors against an undisturbed fit on threads, largest difference", f"{difference:.1e}"

    target = f"{BUCKET}/large-predictors.zarr"
    site.begin("transform", model, store, target)
    site.wait_while_running(lambda: len(site.files.find(target)) > 2)
    site.kill("command")
    yield "transform, client killed: info says", line_with("finish", site.run("info", target, fails=True))
    site.run("transform", model, store, target)
    written = zarr.open_array(target, mode="r", storage_options=S3)[:]
    yield "transform, run again", f"{np.isfinite(written).all(axis=1).sum():,} rows written"


def run_inside(options: Any) -> None:
    images, labels = fashion("train", options.fashion)
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        site = Site(options.inside, Path(folder), options.weed)
        try:
            site.start_server()
            site.start_cluster()
            wait_until(lambda: site.files.exists(BUCKET) or site.files.mkdir(BUCKET))
            if "faults" in options.parts:
                large = Repeated(images, options.samples), np.resize(labels, options.samples)
                print_table(["step", "outcome"], with_faults(site, *large, options.away))
            if "files" in options.parts:
                print_table(["step", "outcome"], from_files(site, images[: options.files], labels[: options.files]))
        finally:
            site.kill(*site.processes)
            for log in Path(folder).glob("*.log") if options.logs else ():
                shutil.copy(log, options.logs)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--weed", default="weed", help="the path of SeaweedFS's program")
    flags.add_argument("--parts", nargs="+", choices=("files", "faults"), default=("files", "faults"))
    flags.add_argument("--files", type=int, default=1000, help="PNG files to ingest")
    flags.add_argument("--samples", type=int, default=600_000, help="of the fit that meets the faults")
    flags.add_argument("--away", type=float, default=120, help="seconds for which the server is down")
    flags.add_argument("--scratch", type=Path, help="where the files are made")
    flags.add_argument("--logs", type=Path, help="a folder that gets each process's last log")
    flags.add_argument("--inside", help="set by this script when it runs itself in the client's namespace")
    options = flags.parse_args()
    if options.inside:
        return run_inside(options)
    # No setting of this machine may send a request elsewhere, or bring other keys.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    environment = {name: value for name, value in environment.items() if not name.lower().endswith("_proxy")}
    environment |= {"AWS_EC2_METADATA_DISABLED": "true", "PYTHONPATH": str(Path(__file__).resolve().parents[1])}
    with namespaces() as prefix:
        again = sys.executable, "-m", "benchmarks.scale_cluster", *sys.argv[1:], "--inside", prefix
        sys.exit(subprocess.run(["ip", "netns", "exec", f"{prefix}client", *again], env=environment).returncode)


if __name__ == "__main__":
    main()
