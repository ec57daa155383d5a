"""The explorer with 50,000 dots: the time and memory to make its page, its size, and its speed in a browser.

Run ``python -m benchmarks.explorer``. It needs Playwright and Chromium. The samples are Fashion-MNIST's training
images, and the model is a small one of its test images. An action's time ends when the next frame has been drawn.
"""

import shutil
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from playwright.sync_api import Page, sync_playwright

from benchmarks.common import fashion, in_new_process, parser, print_table
from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, write_samples

MAX_OPENING_SECONDS = 3
MAX_MEGABYTES = 25
NEXT_FRAME = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


def make_page(path: Path, folder: Path, copies: int) -> dict[str, Any]:
    """Write the page in a new process, and return its result, seconds and peak memory."""
    X, y = fashion("train", folder)
    model = NTSDRClassifier(StretchedNTSDR(tuning=None, random_state=0)).fit(*fashion("t10k", folder))
    with tempfile.TemporaryDirectory() as scratch:
        model.save(f"{scratch}/model.zarr")
        rows = np.arange(copies * len(X)) % len(X)
        write_samples(f"{scratch}/samples.zarr", X[rows], y[rows], ids=[f"images/{row}.png" for row in rows])
        arguments = f"{scratch}/model.zarr", f"{scratch}/samples.zarr", str(path)
        return in_new_process(
            f"from ntsdr_scale.analysis import write_explorer\nresult = write_explorer(*{arguments!r}, overwrite=True)"
        )


def actions(page: Page, path: Path) -> Iterator[tuple[str, Callable[[], object]]]:
    """Yield what a user does, in order. Each action waits for its effect."""

    def open_page() -> None:
        page.goto(path.as_uri())
        page.wait_for_function("() => document.body.dataset.ready")

    yield f"opening (at most {MAX_OPENING_SECONDS} s)", open_page
    box = page.locator("#map").bounding_box()
    assert box is not None
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def hover() -> None:
        page.mouse.move(x, y)
        page.wait_for_function("() => !document.getElementById('tooltip').hidden")

    def click() -> None:
        page.mouse.click(x, y)
        page.wait_for_function("() => document.getElementById('current')")

    def zoom() -> None:
        page.evaluate("void (window.zoomed = new Promise((done) => map.once('plotly_relayout', done)))")
        page.mouse.wheel(0, -100)
        page.evaluate("zoomed.then(() => null)")

    def draw_lasso() -> None:
        page.mouse.down()
        for right, down in ((100, 0), (100, 100), (0, 100)):
            page.mouse.move(x + right, y + down)

    def release_lasso() -> None:
        page.mouse.up()
        page.wait_for_function("() => document.getElementById('criteria').textContent.includes('lasso')")

    yield "pointing at a dot", hover
    yield "clicking a dot", click
    yield "a step of zoom", zoom
    yield "three moves of the lasso", draw_lasso
    yield "releasing the lasso", release_lasso
    yield "reset", lambda: page.dispatch_event("#reset", "click")
    yield "another coloring", lambda: page.select_option("#color", "confidence", force=True)
    yield "a filter", lambda: page.dispatch_event("#mistakes", "click")


def time_browser(path: Path, chromium: str, repeats: int) -> None:
    seconds = defaultdict(list)
    with sync_playwright() as playwright:
        for _ in range(repeats):  # a new browser has compiled no script
            browser = playwright.chromium.launch(executable_path=chromium)
            page = browser.new_page(viewport={"width": 1400, "height": 900})
            page.wait_for_timeout(1000)  # for the browser's own start
            for name, action in actions(page, path):
                started = time.perf_counter()
                action()
                page.evaluate(NEXT_FRAME)
                seconds[name].append(time.perf_counter() - started)
                page.wait_for_timeout(400)  # or two clicks make a double click
            description = f"Chromium {browser.version}"
            browser.close()
    rows = ([name, f"{np.median(each):.2f}", f"{max(each):.2f}"] for name, each in seconds.items())
    print_table([description, "median, s", "slowest, s"], rows)


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--page", type=Path, help="keep the page here; if it exists, only time it in the browser")
    command.add_argument("--copies", type=int, default=1, help="repeat the images, to see memory on a larger store")
    command.add_argument("--repeats", type=int, default=3, help="of the browser's part; 0 skips it")
    arguments = command.parse_args()
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        sys.exit("Chromium is missing. Install Debian's package chromium.")
    with tempfile.TemporaryDirectory() as scratch:
        path = (arguments.page or Path(scratch, "map.html")).resolve()
        if not path.exists():
            made = make_page(path, arguments.fashion, arguments.copies)
            row = [f"{made['n_samples']:,}", f"{made['n_dots']:,}", f"{made['process_seconds']:.1f}"]
            row += [f"{made['peak'] / 1e6:.0f}", f"{path.stat().st_size / 1e6:.1f}"]
            print_table(["samples", "dots", "making, s", "peak, MB", f"page, MB (under {MAX_MEGABYTES})"], [row])
            print("", *made["notes"], sep="\n")
        if arguments.repeats:
            time_browser(path, chromium, arguments.repeats)


if __name__ == "__main__":
    main()
