"""Says what the figures were measured on."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

from rig.process import run

from .settings import GATEWAY, Settings


def first_line(*command: str | Path) -> str:
    # `mosquitto -h` prints its version and then exits with an error.
    return run(*command).stdout.partition("\n")[0]


def proc_value(file: str, key: str) -> str | None:
    lines = Path("/proc", file).read_text().splitlines()
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), None)


def describe(settings: Settings) -> str:
    processor = proc_value("cpuinfo", "model name") or platform.machine()
    virtual = ", virtual" if "hypervisor" in (proc_value("cpuinfo", "flags") or "") else ""
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    system = platform.freedesktop_os_release()["PRETTY_NAME"]
    peers = [
        f"Python {platform.python_version()}",
        *(f"{package} {version(package)}" for package in ("pymodbus", "paho-mqtt")),
        f"libmodbus {first_line('pkg-config', '--modversion', 'libmodbus')}",
        first_line("mosquitto", "-h").replace(" version", ""),
    ]
    return f"""\
- Hardware: {processor}{virtual}, {len(os.sched_getaffinity(0))} cores, {memory_gib:.0f} GiB
- System: {system}, Linux {platform.release()}; load average {os.getloadavg()[0]:.2f} at the start
- Gateway: {first_line(GATEWAY, "--version")}, a binary of {GATEWAY.stat().st_size / 2**20:.1f} MiB
- Peers and broker: {", ".join(peers)}
- Run: `--repeats {settings.repeats} --seconds {settings.seconds:g}`; a figure is the median, then the range
"""
