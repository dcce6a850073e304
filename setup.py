"""Builds the compiled core. Everything else about the package is in pyproject.toml.

RECLAIM_SANITIZE=address,undefined (or thread) builds it under those sanitizers, with the
engine's invariants checked.
"""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CORE = Path("reclaim/_core")
AUTO = Path("reclaim/auto/_native")

is_windows = sys.platform == "win32"
flags = [] if is_windows else ["-pthread"]
if sanitizers := os.environ.get("RECLAIM_SANITIZE"):
    flags += [f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all", "-fno-omit-frame-pointer"]
    # Python's own flags define signed overflow, which would hide it from UBSan.
    flags += ["-O1", "-g", "-fno-wrapv", "-fstrict-overflow", "-DRECLAIM_CHECKED"]


def extension(source: Path, *included: Path) -> Extension:
    """`included` are patterns of the files that `source` includes."""
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        depends=sorted(str(path) for each in included for path in each.parent.glob(each.name)),
        include_dirs=[str(CORE)],
        libraries=["ws2_32"] if is_windows else [],
        extra_compile_args=flags,
        extra_link_args=flags,
    )


setup(
    ext_modules=cythonize(
        [
            extension(CORE / "native.pyx", CORE / "engine/*", CORE / "bind/*"),
            extension(CORE / "allocator.pyx", CORE / "allocator.h", CORE / "engine/atomics.h"),
            extension(AUTO / "compiled.pyx", AUTO / "*.pxi", CORE / "bind/objects.h"),
        ],
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            # Python 3.13 lacks what the engine needs to find an object without the GIL.
            "freethreading_compatible": sys.version_info >= (3, 14),
        },
    )
)
