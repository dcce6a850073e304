"""Guards against modules that the current folder hides, since `-m` puts it first on the path.

Under `python -m reclaim run`, reclaim would import a program's own `logging.py` in place of the
standard one. So `sys.path[0]` is set to the interpreter's folder, as under the `reclaim` script.

In a clone, the source folder hides the installed package. If it has no built core, say so.
"""

import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES

if sys.argv[:2] == ["-m", "run"] and not sys.flags.safe_path:  # "-m" while Python finds the module.
    _name = sys.orig_argv[-len(sys.argv)]
    if _name == "reclaim" or (_name.startswith("-") and _name.partition("m")[2] == "reclaim"):
        sys.path[0] = os.path.dirname(sys.executable)

_core = os.path.join(os.path.dirname(__file__), "_core")
if os.path.exists(os.path.join(_core, "native.pyx")) and not any(
    os.path.exists(os.path.join(_core, "native" + suffix)) for suffix in EXTENSION_SUFFIXES
):
    _problem = (
        "reclaim: the source folder here has no core built for this Python, and hides any "
        "installed copy; run from another folder, or with `python -P`"
    )
    raise SystemExit(_problem) if sys.argv[:1] == ["-m"] else ImportError(_problem)
