"""Keeps the current folder from hiding the modules that `python -m reclaim run` imports.

`-m` puts that folder first on the path, so a program's own `logging.py` would be taken for the
standard one. The `reclaim` script has its own folder there, and this gives `-m` the same.
"""

import os
import sys

if sys.argv[:2] == ["-m", "run"] and not sys.flags.safe_path:  # "-m" while Python finds the module.
    _name = sys.orig_argv[-len(sys.argv)]
    if _name == "reclaim" or (_name.startswith("-") and _name.partition("m")[2] == "reclaim"):
        sys.path[0] = os.path.dirname(sys.executable)
