"""What a run was made on."""

import datetime
import importlib.metadata
import os
import platform
import re
import sys
from pathlib import Path

from reclaim._version import VERSION
from reclaim.cli import _devices


def describe(choice: int | str | None) -> dict[str, str]:
    device = _devices.devices(0 if choice is None else choice)[0]
    packages = (f"{name} {importlib.metadata.version(name)}" for name in ("trio", "vulkan", "cffi"))
    return {
        "device": device.name,
        "device type": device.type,
        "driver": device.driver or "unknown",
        "Vulkan": device.api_version,
        "CPU": f"{_cpu()}, {os.cpu_count()} logical cores",
        "system": f"{platform.system()} {platform.machine()}",
        "load average at the start": f"{os.getloadavg()[0]:.2f}",
        "Python": f"{platform.python_version()}, switch interval {sys.getswitchinterval():g} s",
        "packages": ", ".join((f"reclaim {VERSION}", *packages)),
        "date": datetime.date.today().isoformat(),
    }


def _cpu() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return model[1] if model else platform.processor() or "unknown"
