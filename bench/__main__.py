"""The command line: measure and report, or report a stored result."""

import argparse
import dataclasses
import signal
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from bench import docs, machine, plots, results, tables
from bench.figures import printable
from bench.results import BenchError, Result
from bench.settings import SIZES
from reclaim import ReclaimError

_DEFAULT_OUTPUT = Path(__file__).parent.parent / "bench-results"


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.update_docs and not arguments.report:
        parser.error("--update-docs needs --report FILE")
    for option in ("only", "device", "size", "validation") if arguments.report else ():
        if getattr(arguments, option) is not None:
            parser.error(f"--report measures nothing, so it takes no --{option}")
    try:
        if arguments.report:
            result = results.load(arguments.report)
            folder = arguments.output or arguments.report.parent
        else:
            folder = arguments.output or _DEFAULT_OUTPUT / time.strftime("%Y%m%d-%H%M%S")
            result = _measure(arguments, folder / "result.json")
        if arguments.update_docs:
            docs.update(result, docs.PAGE, docs.TABLES_PAGE)
            _say(f"updated {docs.PAGE} and {docs.TABLES_PAGE}")
        else:
            _report(result, folder)
    except (BenchError, ReclaimError) as error:
        _say(str(error))
        return 1
    except OSError as error:
        _say(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 1
    return 0


def _measure(arguments: argparse.Namespace, path: Path) -> Result:
    settings = SIZES[arguments.size or "full"]
    settings = dataclasses.replace(settings, validation=bool(arguments.validation))
    result = Result(machine.describe(arguments.device), dataclasses.asdict(settings))
    if path.exists():
        raise BenchError(f"{path} holds an earlier run; give another --output, or remove it")
    path.parent.mkdir(parents=True, exist_ok=True)
    _say(f"measuring on {result.machine['device']}, into {path}")

    from bench.run import run  # It loads Vulkan, which a report does without.

    run(result, arguments.only or list(tables.TABLES), settings, arguments.device, path)
    return result


def _report(result: Result, folder: Path) -> None:
    print(tables.markdown(result), end="", flush=True)
    if not plots.available():
        _say("no plots were drawn; install matplotlib, and use --report")
    elif drawn := plots.draw(result, folder):
        _say(f"drew {', '.join(path.name for path in drawn.values())} in {folder}")


def _say(message: str) -> None:
    print(f"bench: {printable(message)}", file=sys.stderr)


def _sections(text: str) -> list[str]:
    chosen = [name.strip() for name in text.split(",")]
    for name in chosen:
        if name not in tables.TABLES:
            known = ", ".join(tables.TABLES)
            raise argparse.ArgumentTypeError(f"{name!r} is no section; choose from {known}")
    return [name for name in tables.TABLES if name in chosen]


def _device(text: str) -> int | str:
    if not text.strip():
        raise argparse.ArgumentTypeError("give an index or part of a name")
    return int(text) if text.isdecimal() else text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bench", description="Measure reclaim against its alternatives.", allow_abbrev=False
    )
    add = parser.add_argument
    add("--device", type=_device, help="a device's index, or part of its name")
    add("--only", type=_sections, metavar="SECTION[,SECTION]", help=", ".join(tables.TABLES))
    add("--size", choices=SIZES, help="full (the default) takes about four minutes")
    add("--validation", action="store_true", default=None, help="check the benchmark's own calls")
    add("--output", type=Path, metavar="DIR", help="default: a new folder in bench-results")
    add("--report", type=Path, metavar="FILE", help="print and draw a stored result.json")
    add("--update-docs", action="store_true", help="put that result into the documents")
    return parser


if __name__ == "__main__":
    # End at once: an orderly close would wait for values that nobody is left to signal.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(main())
