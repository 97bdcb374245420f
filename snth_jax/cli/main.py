"""The entry point: turns errors and warnings into single lines, and into exit codes."""

import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from snth_jax.cli import arguments

FAILED, INTERRUPTED, BROKEN_PIPE = 1, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit code."""
    options = arguments.parser().parse_args(argv)
    from snth_jax.cli import output  # not for --help, which should be instant

    try:
        with warnings.catch_warnings(action="default"):
            warnings.showwarning = lambda message, *_, **__: output.tell(
                "warning", output.with_flags(message)
            )
            code: int = getattr(importlib.import_module(options.module), options.command)(options)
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
    """The console script."""
    gc.set_threshold(200_000)  # importing and tracing make many objects and little garbage
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = main()
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            code = code or BROKEN_PIPE
    os._exit(code)  # every file is closed, and tearing JAX down takes a noticeable moment
