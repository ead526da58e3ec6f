"""The command line: arguments, progress and messages.

Commands import the rest of the package only when they run, which keeps ``--help`` quick.
"""

import atexit
import gc
import os
import re
import signal
import sys
import threading
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from nemo_reco._support.version import __version__
from nemo_reco.cli import (
    alert_commands,
    analysis_commands,
    calibration_commands,
    configuration,
    event_commands,
    sky_commands,
    study_commands,
    track_commands,
)
from nemo_reco.cli.arguments import Quiet, Verbose
from nemo_reco.cli.console import INTERRUPTED, Console


class _Command(TyperCommand):
    """Shows arguments as they are typed, without Typer's braces and Python's types."""

    def collect_usage_pieces(self, context: Any) -> list[str]:
        pieces = super().collect_usage_pieces(context)
        return [re.sub(r"\{([\w.]+?)(?:\.\.\.)?\}", r"\1", piece) for piece in pieces]

    def get_help(self, context: Any) -> str:
        text = re.sub(r" <\w+(\[\w+\])?>", "", super().get_help(context))
        text = re.sub(r"([\d.]+)<=x<=([\d.]+)", r"\1 to \2", text)
        return re.sub(r"x>=([\d.]+)", r"at least \1", text)


app = typer.Typer(
    help="Simulate and reconstruct muon tracks in deep-sea neutrino telescopes.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    study_commands.demo,
    event_commands.simulate,
    track_commands.run,
    calibration_commands.align,
    calibration_commands.calibrate,
    calibration_commands.train,
    study_commands.study,
    study_commands.show,
    analysis_commands.export,
    analysis_commands.irf,
    sky_commands.point_source,
    sky_commands.pointing,
    alert_commands.alert,
    alert_commands.watch,
    event_commands.convert,
    track_commands.merge,
    event_commands.info,
    configuration.settings,
):
    app.command(cls=_Command)(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"nemo-reco {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    context: typer.Context,
    quiet: Quiet = False,
    verbose: Verbose = False,
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    context.obj = Console(quiet, verbose)


def _interrupt_again(lost: Any) -> None:
    """Python drops a Ctrl-C that arrives within a destructor, and a watcher would then go on."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.01, signal.raise_signal, [signal.SIGTERM]).start()
    else:
        sys.__unraisablehook__(lost)


def main() -> None:
    # The work is spread over threads of our own, on matrices far too small for those of BLAS.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Imports and the compiler make many objects that live long, and little garbage.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _interrupt_again
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="nemo-reco")
    except SystemExit as ending:
        if ending.code == INTERRUPTED:
            # Files are closed by now; do not wait for threads that are still in a kernel.
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        raise
