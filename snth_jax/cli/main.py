"""The entry point of the ``snth`` command.

It parses the arguments and calls the function of the chosen command. Warnings and expected errors
become single lines on standard error, and errors become exit codes.
"""

import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from snth_jax.cli import arguments

# Exit codes. By the shell's convention, a signal gives 128 plus its number.
FAILED = 1
INTERRUPTED = 130
BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit code."""
    options = arguments.parser().parse_args(argv)
    from snth_jax.cli import output  # imported after parsing, so that --help is instant

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        # ``tell`` prints one line on standard error. ``with_flags`` respells the Python arguments
        # that a message names, such as shrink=True, as flags.
        output.tell("warning", output.with_flags(message))

    try:
        with warnings.catch_warnings(action="default"):
            warnings.showwarning = show_warning
            # The parser records which module has the function that is named after the command.
            module = importlib.import_module(options.module)
            command = getattr(module, options.command)
            code: int = command(options)
        sys.stdout.flush()
    except BrokenPipeError:
        return BROKEN_PIPE
    except KeyboardInterrupt:
        output.tell("error", "interrupted")
        return INTERRUPTED
    except OSError as error:
        output.tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return FAILED
    except (ValueError, ImportError, MemoryError) as error:
        output.tell("error", output.with_flags(error) or "out of memory")
        return FAILED
    return code


def run() -> NoReturn:
    """Run ``main`` as the console script, and end the process with its exit code."""
    # Importing and tracing make many objects and little garbage, so collect it seldom.
    gc.set_threshold(200_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = main()
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            code = code or BROKEN_PIPE
    # Skip Python's clean-up: every file is closed, and tearing JAX down takes a noticeable moment.
    os._exit(code)
