"""The ``ntsdr`` command. Nothing heavy is imported until a command runs."""

import signal
import sys
import warnings
from collections.abc import Sequence

INTERRUPTED, TERMINATED, MISTAKE = 130, 143, 2


def main() -> None:
    """Run the command line and exit."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))  # unwinds, so that drafts are removed
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a label may lie outside the terminal's code page
    try:
        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status. A mistake or a warning is one line on standard error."""
    from ntsdr_scale.cli.commands import app
    from ntsdr_scale.cli.messages import MISTAKES, explain

    command = arguments[0] if arguments else ""
    warned = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if (line := explain(message, command)) not in warned:
            warned.add(line)
            print(f"Warning: {line}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            return app(list(arguments) or ["--help"], prog_name="ntsdr", standalone_mode=False) or 0
        except MISTAKES as error:
            print(f"Error: {explain(error, command)}", file=sys.stderr)
            return MISTAKE
