"""The `bedres` command. Commands parse, call and print; each imports its work when it runs."""

from __future__ import annotations

import atexit
import errno
import gc
import logging
import os
import signal
import sys
import warnings
from contextlib import suppress

import click

from bedres import __version__
from bedres.cli import options
from bedres.cli.compare import compare
from bedres.cli.demo import demo
from bedres.cli.evaluate import evaluate
from bedres.cli.merge import merge
from bedres.cli.predict import predict
from bedres.cli.prepare import prepare
from bedres.cli.run import run
from bedres.cli.simulate import simulate
from bedres.cli.train import train
from bedres.errors import BedresError
from bedres.runtime.console import log
from bedres.runtime.interrupts import Interrupted, exit_past_waits, signal_of
from bedres.runtime.memory import memory_errors, reuse_memory
from bedres.runtime.threads import granted

_COMMANDS = demo, run, prepare, train, predict, simulate, merge, evaluate, compare


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        # A log that nobody reads any more, or that has no room, must not cost the run.
        with suppress(OSError):
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        handler, level = _Notes(), log.level
        log.addHandler(handler)
        log.setLevel(logging.DEBUG if ctx.params["verbose"] else logging.INFO)
        try:
            with memory_errors():
                return super().invoke(ctx)
        except BedresError as error:
            raise click.ClickException(str(error)) from None
        except KeyboardInterrupt as stop:
            command = self.commands[ctx.invoked_subcommand or "prepare"]
            resumes = any(option.name == "resume" for option in command.params)
            log.info("Stopped.%s", " Add --resume to go on." if resumes else "")
            ctx.exit(128 + signal_of(stop))
        finally:
            log.removeHandler(handler)
            log.setLevel(level)


@click.group(
    cls=_Commands,
    commands=list(map(options.verbose, _COMMANDS)),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="bedres")
@click.option("-v", "--verbose", is_flag=True, help="As a command's own -v.")
def commands(verbose: bool) -> None:
    """Map the bed under glaciers and ice sheets from sparse radar and the surface."""


def _stop(number: int, _: object) -> None:
    raise Interrupted(number)


def _skip_last_collection() -> None:
    """It would walk through all of torch. But Triton reports what is not collected as a leak."""
    if "triton" not in sys.modules:
        gc.freeze()


def _flush_streams() -> None:
    """Python would try a stream that has failed again as it exits, and then exit with 120."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main() -> None:
    signal.signal(signal.SIGTERM, _stop)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "GDAL_NUM_THREADS"):
        os.environ.setdefault(name, str(granted()))
    # By default PyTorch's idle threads spin for milliseconds, which starves a shared machine.
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    # bedres says in its own words what a user must know. PYTHONWARNINGS shows the libraries' too.
    if not sys.warnoptions:
        warnings.simplefilter("ignore")
        logging.getLogger().addHandler(logging.NullHandler())
    reuse_memory()
    # Imports make objects by the hundred thousand, and no garbage.
    gc.set_threshold(100_000)
    atexit.register(_skip_last_collection)
    try:
        commands(prog_name="bedres")
    except SystemExit as end:
        if isinstance(end.code, int):
            _flush_streams()
            exit_past_waits(end.code)
        raise
    except OSError as error:
        if error.filename or error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        sys.exit(f"Error: standard output could not be written ({error.strerror}).")
    finally:
        _flush_streams()
