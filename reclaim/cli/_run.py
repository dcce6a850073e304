"""`reclaim run`: run a program as `python` would, with `reclaim.auto` in the place of `vulkan`.

Nothing may be imported once the program has started, since its own modules hide the standard ones.
"""

import argparse
import builtins
import importlib.machinery
import io
import os
import pkgutil
import runpy
import sys
import types
from collections.abc import Callable

from reclaim._loader import require_binding, require_driver
from reclaim.cli._ending import report_at_the_end

_BAD_USAGE = 2

_Program = tuple[str, Callable[[], None]]  # The folder that it imports from, and its start.


def run(arguments: argparse.Namespace) -> int:
    argv: list[str] = arguments.command
    argv = argv[1:] if argv[:1] == ["--"] else argv
    if not argv:
        return _refuse("name a program to run, or a module after -m")
    try:
        folder, start = _module(argv) if arguments.module else _path(argv)
    except OSError as error:
        return _refuse(f"cannot open {argv[0]!r}: {error.strerror}")
    binding = _import_binding(folder)
    try:
        from reclaim import auto
        from reclaim.auto._intercept import hooks
        from reclaim.auto._report.summary import summary
    except ImportError as error:
        return _refuse(str(error))

    auto.configure(arguments.config, skip_idle_waits=arguments.skip_idle_waits)
    added = {"configure": auto.configure, "reclaimer_of": auto.reclaimer_of}
    vars(hooks.package).update(added, __all__=auto.__all__)
    sys.modules.update({"vulkan": hooks.package, "vulkan._vulkan": hooks.inner})
    outcome = report_at_the_end(summary)
    _replace_main()
    try:
        start()
    except SystemExit:
        raise
    except BaseException as error:
        if isinstance(error, auto.VkErrorIncompatibleDriver | auto.VkErrorInitializationFailed):
            require_driver(binding)
        frames = error.__traceback__
        while frames is not None and frames.tb_frame.f_code.co_filename == __file__:
            frames = frames.tb_next
        sys.excepthook(type(error), error.with_traceback(frames), frames)
        outcome.interrupted = isinstance(error, KeyboardInterrupt)
        return 1
    return 0


def _import_binding(folder: str) -> types.ModuleType:
    """Import `vulkan` from where the program would, which may have a copy of its own."""
    own = importlib.machinery.PathFinder.find_spec("vulkan", [folder])
    path = sys.path.copy()
    if own and own.origin and not sys.flags.safe_path:
        sys.path.insert(0, folder)
    try:
        return require_binding()
    finally:
        sys.path[:] = path


def _replace_main() -> None:
    # Reinsert it last, so that it is finalized with the program's modules.
    del sys.modules["__main__"]
    main = sys.modules["__main__"] = types.ModuleType("__main__")
    vars(main).update(__builtins__=builtins)
    if sys.version_info < (3, 14):
        main.__annotations__ = {}


def _refuse(message: str) -> int:
    print(f"reclaim: {message}", file=sys.stderr)
    return _BAD_USAGE


def _module(argv: list[str]) -> _Program:
    def start() -> None:
        _enter(["-m", *argv[1:]], os.getcwd())
        _run_as_main(argv[0], set_argv=True)

    return os.getcwd(), start


def _path(argv: list[str]) -> _Program:
    path = os.path.join(os.getcwd(), argv[0])
    if sys.platform == "win32":  # Only there does Python normalize it.
        path = os.path.abspath(argv[0])

    def start_folder() -> None:
        _enter(argv, path, always=True)
        _run_as_main("__main__", set_argv=False)

    if pkgutil.get_importer(path) is not None:
        return path, start_folder
    with io.open_code(path) as file:
        source = file.read()
    folder = os.path.dirname(os.path.realpath(path))

    def start_script() -> None:
        _enter(argv, folder)
        main = vars(sys.modules["__main__"])
        loader = importlib.machinery.SourceFileLoader("__main__", path)
        main.update(__file__=path, __loader__=loader)
        if sys.version_info < (3, 15):
            main.update(__cached__=None)
        compiled = pkgutil.read_code(io.BytesIO(source))
        exec(compiled or compile(source, path, "exec", dont_inherit=True), main)

    return folder, start_script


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
