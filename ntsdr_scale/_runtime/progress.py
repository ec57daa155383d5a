"""Progress on standard error, with a rate and the time left."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

Advance = Callable[[int], None]
SECONDS_BETWEEN_LOG_LINES = 10.0


@contextmanager
def progress_bar(
    title: str, total: int | None, *, shown: bool, done: int = 0, unit: str = "samples"
) -> Iterator[Advance]:
    """Yield a function that reports so many more units as finished.

    A terminal gets a live bar. A log file gets a line now and then, and one at the end.
    """
    if not shown:
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[status]}")
    started = logged = time.monotonic()
    finished = done

    def status() -> str:
        rate = (finished - done) / max(time.monotonic() - started, 1e-9)
        speed = f"{rate:.2f}" if 0 < rate < 1 else f"{rate:,.0f}"
        if total is None:
            return f"{finished:,} {unit}, {speed}/s"
        left = timedelta(seconds=round((total - finished) / rate)) if rate else "?"
        return f"{finished:,}/{total:,} {unit}, {speed}/s, {left} left"

    bar = Progress(*columns, console=console)
    task = bar.add_task(title, total=total, completed=done, status=status())

    def advance(count: int) -> None:
        nonlocal finished, logged
        finished += count
        if live:
            bar.update(task, completed=finished, status=status())
        elif time.monotonic() - logged > SECONDS_BETWEEN_LOG_LINES:
            logged = time.monotonic()
            print(f"{title}: {status()}", file=sys.stderr, flush=True)

    if live:
        with bar:
            yield advance
    else:
        yield advance
        print(f"{title}: {status()}", file=sys.stderr, flush=True)
