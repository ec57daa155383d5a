"""The ``ntsdr`` command. Nothing heavy is imported until a command runs."""

import signal
import sys
import warnings
from collections.abc import Sequence

EXIT_ERROR = 2
EXIT_INTERRUPTED = 130
EXIT_TERMINATED = 143


def main() -> None:
    """Run the command line and exit."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(EXIT_TERMINATED))  # unwinds, so that drafts are removed
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a label may lie outside the terminal's code page
    try:
        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)


def run(arguments: Sequence[str]) -> int:
    """Run one command. An error or a warning is one line on standard error.

    Parameters
    ----------
    arguments : sequence of str
        The command line, without the program's name.

    Returns
    -------
    status : int
        0 on success, and 2 after an error in the command, the data or the environment.
    """
    from ntsdr_scale.cli.commands import make_app, parameter_flags
    from ntsdr_scale.cli.messages import USER_ERRORS, explain

    command = arguments[0] if arguments else ""
    shown = set()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        line = explain(message, parameter_flags(command), arguments)
        if line not in shown:
            shown.add(line)
            print(f"Warning: {line}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            return make_app(command)(list(arguments) or ["--help"], prog_name="ntsdr", standalone_mode=False) or 0
        except USER_ERRORS as error:
            print(f"Error: {explain(error, parameter_flags(command), arguments)}", file=sys.stderr)
            return EXIT_ERROR
