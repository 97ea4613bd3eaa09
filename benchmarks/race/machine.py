"""The hardware and the software behind a measurement."""

import os
import platform
import re
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax

PACKAGES = "jax", "jaxlib", "blackjax", "numpyro", "nutpie", "arviz", "optax", "numpy", "scipy"


def describe() -> dict[str, Any]:
    """The devices that JAX finds, the processor, the cores open to this process, and versions."""
    versions = {package: metadata.version(package) for package in PACKAGES if find_spec(package)}
    return {
        "devices": [device.device_kind for device in jax.devices()],
        "processor": _processor(),
        "cores": cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "xla_flags": os.environ.get("XLA_FLAGS", ""),
        "versions": {"python": platform.python_version(), **versions},
    }


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_words(machine: dict[str, Any]) -> str:
    """A description from `describe`, as one line."""
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    return (
        f"{machine['processor']}, {machine['cores']} core(s), {machine['system']}; "
        f"JAX devices: {', '.join(machine['devices'])}; {versions}"
    ) + (f"; XLA_FLAGS={machine['xla_flags']}" if machine["xla_flags"] else "")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.processor()
