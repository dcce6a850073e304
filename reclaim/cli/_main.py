"""Parses the command line, and turns the failures that a user can mend into one line."""

import argparse
import errno
import importlib
import os
import sys
from collections.abc import Sequence

from reclaim._config import Config
from reclaim._errors import ReclaimError
from reclaim._version import VERSION
from reclaim.cli._text import printable

_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's, and return its exit status."""
    arguments = _parser().parse_args(argv)
    if "config" in arguments:
        path = arguments.config
        try:
            arguments.config = Config() if path is None else Config.load(path)
        except OSError as error:
            return _fail(f"{path}: {error.strerror}; --config needs a TOML file", _BAD_USAGE)
        except ValueError as error:
            return _fail(str(error), _BAD_USAGE)
    try:
        status = _dispatch(arguments)
    except* KeyboardInterrupt:  # trio delivers it in a group.
        status = _fail("interrupted", _INTERRUPTED)
    except* BrokenPipeError:  # The reader has left, as `head` does.
        _discard_output()
        status = _FAILED
    return status


def _dispatch(arguments: argparse.Namespace) -> int:
    # Only the chosen command is imported: the others would double the time that `run` takes.
    command = importlib.import_module(f"reclaim.cli._{arguments.name}")
    owns_output = arguments.name != "run"  # Under `run`, standard output is the program's.
    try:
        status: int = command.run(arguments)
        if owns_output:
            print(end="", flush=True)
    except ReclaimError as error:
        return _fail(str(error), _FAILED)
    except OSError as error:
        if sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None:
            raise BrokenPipeError from error  # That is how Windows reports one.
        if error.errno == errno.ENOSPC and owns_output:
            _discard_output()
            return _fail(f"cannot write the report: {error.strerror}", _FAILED)
        raise
    return status


def _discard_output() -> None:
    """Python flushes standard output again at exit, which would fail once more."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(message: str, status: int) -> int:
    print(f"reclaim: {printable(message)}", file=sys.stderr)
    return status


def _device(text: str) -> int | str:
    if not text.strip():
        raise argparse.ArgumentTypeError("give an index or part of a name")
    return int(text) if text.isdecimal() else text


def _parser() -> argparse.ArgumentParser:
    device = argparse.ArgumentParser(add_help=False)
    device.add_argument(
        "--device", type=_device, help="a device's index, or part of its name (see `doctor`)"
    )
    config = argparse.ArgumentParser(add_help=False)
    config.add_argument("--config", metavar="FILE", help="the reclaimer's settings, in TOML")
    json = argparse.ArgumentParser(add_help=False)
    json.add_argument("--json", action="store_true", help="print the report as JSON")
    trace = argparse.ArgumentParser(add_help=False)
    trace.add_argument("--trace", metavar="FILE", help="write a trace that opens in Perfetto")

    parser = argparse.ArgumentParser(
        prog="reclaim", description="Deferred destruction for Vulkan.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"reclaim {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, options, summary in (
        ("check", [device, json], "test the guarantees on this machine's driver"),
        ("demo", [device, config, trace], "swap pipelines under a running job, and check it"),
        ("doctor", [device, json], "list the loader, layers, devices and what to install"),
        ("run", [config], "run an unchanged program, with its destroys deferred"),
    ):
        command = commands.add_parser(
            name,
            parents=options,
            help=summary,
            description=summary.capitalize() + ".",
            allow_abbrev=False,
        )
        command.set_defaults(name=name)
    _add_run_arguments(commands.choices["run"])
    return parser


def _add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "%(prog)s [-h] [--config FILE] [--skip-idle-waits] (PROGRAM | -m MODULE) [ARGUMENT ...]"
    )
    parser.add_argument(
        "--skip-idle-waits",
        action="store_true",
        help="for uploads while loading: defer each idle wait until a call depends on it",
    )
    parser.add_argument(
        "-m", dest="module", action="store_true", help="run a module, as `python -m` does"
    )
    parser.add_argument(
        "command",
        nargs=argparse.REMAINDER,
        metavar="PROGRAM",
        help="a script, folder or zip file; all that follows it is the program's",
    )
