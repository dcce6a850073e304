"""Many small operations in another project's library. Prints the seconds for one, as JSON.

This knows nothing of reclaim, so that it can be run both plainly and under `reclaim run`.
"""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

_LENGTH = 256
_WARM_UP = 20  # The first operation compiles the shader.

Work = Callable[[Any, int], Any]
"""Adds 1 to an array so many times, an operation for each, and returns the sum as a NumPy array."""


def on_vulpy(device: str) -> dict[str, Work]:
    import vulpy

    index = next(each["index"] for each in vulpy.list_devices() if device in each["name"])
    context = vulpy.Context(index)

    def host(numbers: Any, count: int) -> Any:
        ones = np.ones_like(numbers)
        for _ in range(count):
            numbers = vulpy.add(numbers, ones, context=context)
        return numbers

    def resident(numbers: Any, count: int) -> Any:
        total = vulpy.asarray(numbers, context=context)
        ones = vulpy.asarray(np.ones_like(numbers), context=context)
        for _ in range(count):
            total = total + ones
        return total.numpy()

    return {"host": host, "device": resident}


def on_numba_vulkan(device: str) -> dict[str, Work]:
    import numba_vulkan

    numba_vulkan.select_device(device or 0)

    @numba_vulkan.jit
    def add(total: Any, other: Any) -> None:
        index = numba_vulkan.global_id(0)
        if index < total.shape[0]:
            total[index] += other[index]

    def host(numbers: Any, count: int) -> Any:
        ones = np.ones_like(numbers)
        for _ in range(count):
            add.forall(_LENGTH)(numbers, ones)
        return numbers

    def resident(numbers: Any, count: int) -> Any:
        total, ones = map(numba_vulkan.to_device, (numbers, np.ones_like(numbers)))
        for _ in range(count):
            add.forall(_LENGTH)(total, ones)
        return total.copy_to_host()

    return {"host": host, "device": resident}


def time_each(work: Work, count: int) -> float:
    numbers = np.arange(_LENGTH, dtype=np.float32)
    expected = numbers + count
    start = time.perf_counter()
    result = work(numbers, count)
    seconds = time.perf_counter() - start
    if not np.array_equal(result, expected):
        raise SystemExit("the result is wrong")
    return seconds / count


def main() -> None:
    libraries = {"vulpy": on_vulpy, "numba-vulkan": on_numba_vulkan}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", choices=libraries)
    parser.add_argument("--arrays", choices=("host", "device"), help="by default, each in turn")
    parser.add_argument("--count", type=int, default=2000, help="operations to time")
    parser.add_argument("--device", default="", help="part of a name; by default the first device")
    arguments = parser.parse_args()
    seconds = {}
    for arrays, work in libraries[arguments.library](arguments.device).items():
        if arguments.arrays in (None, arrays):
            time_each(work, _WARM_UP)
            seconds[arrays] = time_each(work, arguments.count)
    print(json.dumps(seconds))


if __name__ == "__main__":
    main()
