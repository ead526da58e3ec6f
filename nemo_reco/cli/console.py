"""Messages, the progress bar and exit statuses."""

import logging
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from nemo_reco._support.errors import InputError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class Console(logging.Handler):
    """Everything here goes to standard error, and nothing twice."""

    def __init__(self, quiet: bool, verbose: bool) -> None:
        super().__init__()
        self.quiet, self.verbose = quiet, verbose
        self._said: set[str] = set()
        self._bar: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())

    def say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            (print if self._bar is None else self._bar.write)(message, file=sys.stderr)

    def progress(self, done: int, total: int, unit: str = " events") -> None:
        if self.quiet:
            return
        if self._bar is None:
            from tqdm import tqdm

            # A log file gets a line now and then, not ten a second.
            interval = 0.1 if sys.stderr.isatty() else 10.0
            self._bar = tqdm(
                total=total, initial=done, unit=unit, mininterval=interval, file=sys.stderr
            )
        self._bar.update(done - self._bar.n)
        if done == total:
            self.close_bar()

    def close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


@contextmanager
def console_of(
    context: typer.Context, quiet: bool, verbose: bool, after_a_stop: str = ""
) -> Iterator[Console]:
    """Run a command's body: show its messages, and turn what it raises into an exit status."""
    console, logger = context.obj, logging.getLogger("nemo_reco")
    console.quiet, console.verbose = console.quiet or quiet, console.verbose or verbose
    logger.setLevel(
        logging.DEBUG if console.verbose else logging.WARNING if console.quiet else logging.INFO
    )
    logger.addHandler(console)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: console.say(f"WARNING: {message}")
            from nemo_reco.kernels.jit import announce_compilation

            with announce_compilation():
                yield console
    except (InputError, OSError, MemoryError, KeyboardInterrupt) as error:
        console.close_bar()
        if console.verbose and not isinstance(error, InputError):
            traceback.print_exc()
        message, status = _ending(error, after_a_stop)
        console.say(message)
        raise typer.Exit(status) from None
    finally:
        console.close_bar()
        logger.removeHandler(console)


def _ending(error: BaseException, after_a_stop: str) -> tuple[str, int]:
    if isinstance(error, InputError):
        return f"Error: {error}", BAD_INPUT
    if isinstance(error, KeyboardInterrupt):
        return f"Interrupted. {after_a_stop}".strip(), INTERRUPTED
    cause = "out of memory" if isinstance(error, MemoryError) else str(error)
    if isinstance(error, OSError) and error.strerror:
        cause = ": ".join(str(part) for part in (error.filename, error.strerror.lower()) if part)
    return f"Error: {cause}. {after_a_stop}".strip(), FAILED
