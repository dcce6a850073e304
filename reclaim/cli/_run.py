"""`reclaim run`: run a program as `python` would, with `reclaim.auto` in the place of `vulkan`."""

import argparse
import atexit
import builtins
import contextlib
import gc
import importlib.machinery
import io
import os
import pkgutil
import runpy
import signal
import sys
import types
from collections.abc import Callable

from reclaim.cli import _devices

_BAD_USAGE = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [-h] [--config FILE] (PROGRAM | -m MODULE) [ARGUMENT ...]"
    parser.add_argument(
        "-m", dest="module", action="store_true", help="run a module, as `python -m` does"
    )
    parser.add_argument(
        "command",
        nargs=argparse.REMAINDER,
        metavar="PROGRAM",
        help="a script, folder or zip file; all that follows it is the program's",
    )


def run(arguments: argparse.Namespace) -> int:
    argv: list[str] = arguments.command
    argv = argv[1:] if argv[:1] == ["--"] else argv
    if not argv:
        return _refuse("name a program to run, or a module after -m")
    try:
        start = _module(argv) if arguments.module else _path(argv)
    except OSError as error:
        return _refuse(f"cannot open {argv[0]!r}: {error.strerror}")
    _devices.loader_version()  # Raises, with the remedy, if there is no loader.
    from reclaim import auto

    auto.configure(arguments.config)
    sys.modules["vulkan"] = auto
    ending = _Ending()
    atexit.register(ending.run)  # First, so that it runs after the program's own handlers.
    sys.modules["__main__"] = types.ModuleType("__main__")
    vars(sys.modules["__main__"]).update(__builtins__=builtins, __annotations__={})
    try:
        start()
    except SystemExit:
        raise
    except BaseException as error:
        if isinstance(error, auto.VkErrorIncompatibleDriver | auto.VkErrorInitializationFailed):
            _devices.devices(None)  # Raises, with the remedy, if there is no driver.
        frames = error.__traceback__
        while frames is not None and frames.tb_frame.f_code.co_filename == __file__:
            frames = frames.tb_next
        sys.excepthook(type(error), error.with_traceback(frames), frames)
        ending.interrupted = isinstance(error, KeyboardInterrupt)
        return 1
    return 0


def _refuse(message: str) -> int:
    print(f"reclaim: {message}", file=sys.stderr)
    return _BAD_USAGE


def _module(argv: list[str]) -> Callable[[], None]:
    def start() -> None:
        _enter(["-m", *argv[1:]], os.getcwd())
        _run_as_main(argv[0], set_argv=True)

    return start


def _path(argv: list[str]) -> Callable[[], None]:
    path = os.path.join(os.getcwd(), argv[0])

    def start_folder() -> None:
        _enter(argv, path, always=True)
        _run_as_main("__main__", set_argv=False)

    if pkgutil.get_importer(path) is not None:
        return start_folder
    with io.open_code(path) as file:
        source = file.read()

    def start_script() -> None:
        _enter(argv, os.path.dirname(os.path.realpath(path)))
        main = vars(sys.modules["__main__"])
        loader = importlib.machinery.SourceFileLoader("__main__", path)
        main.update(__file__=path, __cached__=None, __loader__=loader)
        compiled = pkgutil.read_code(io.BytesIO(source))
        exec(compiled or compile(source, path, "exec", dont_inherit=True), main)

    return start_script


def _enter(argv: list[str], folder: str, *, always: bool = False) -> None:
    sys.argv[:] = argv
    if not sys.flags.safe_path:
        sys.path[0] = folder
    elif always:
        sys.path.insert(0, folder)
    else:
        return
    # The program's own `logging.py` or `queue.py` must win over what this command has imported.
    shadowed = {name for name in list(sys.modules) if _is_shadowed(name, folder)}
    for name in list(sys.modules):
        if name.partition(".")[0] in shadowed:
            del sys.modules[name]


def _is_shadowed(name: str, folder: str) -> bool:
    if "." in name or name in ("__main__", "reclaim", "vulkan"):
        return False
    loaded = getattr(sys.modules[name], "__spec__", None)
    if loaded is None or not loaded.has_location:  # Built in or frozen, so no file can hide it.
        return False
    local = importlib.machinery.PathFinder.find_spec(name, [folder])
    return local is not None and local.origin not in (None, loaded.origin)


def _run_as_main(name: str, *, set_argv: bool) -> None:
    # What the interpreter calls for -m. The public `run_module` takes `__main__` and `sys.argv`
    # back when the module's body ends, while its threads and exit handlers still need them.
    runpy._run_module_as_main(name, set_argv)  # type: ignore[attr-defined]


class _Ending:
    """Prints the summary when the program has ended."""

    def __init__(self) -> None:
        self.interrupted = False
        self._process = os.getpid()
        self._own_main = sys.modules["__main__"]

    def run(self) -> None:
        from reclaim.auto._device import still_live
        from reclaim.auto._summary import summary

        if os.getpid() == self._process:  # Not in a forked child.
            # Many programs clean up in `__del__`, so end their globals as the interpreter will.
            sys.modules["__main__"] = self._own_main
            gc.collect()
            for stream, text in (sys.stdout, ""), (sys.__stderr__, summary(still_live())):
                with contextlib.suppress(AttributeError, OSError, ValueError):  # Gone or closed.
                    stream.write(text)  # type: ignore[union-attr]
                    stream.flush()  # type: ignore[union-attr]
        if self.interrupted:  # As Python does, so that a shell loop stops too.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
