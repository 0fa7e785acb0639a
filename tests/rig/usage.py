"""A running process's use of CPU, memory and threads, as the kernel counts it."""

import time
from pathlib import Path

from .process import Process


def cpu_ns(process: Process) -> int:
    """User and system time of all threads, including those that have ended."""
    process.require_running()
    # This is the clock id that clock_getcpuclockid(3) returns on Linux. Python has no wrapper for it.
    return time.clock_gettime_ns(~process.child.pid << 3 | 2)


def proc_field(process: Process, file: str, field: str) -> int:
    """Reads a number from a file in /proc/PID. Sizes are in KiB."""
    process.require_running()
    text = Path(f"/proc/{process.child.pid}/{file}").read_text()
    return int(text.split(f"\n{field}:")[1].split()[0])


def resident_mib(process: Process) -> float:
    return proc_field(process, "smaps_rollup", "Rss") / 1024


def anonymous_mib(process: Process) -> float:
    return proc_field(process, "smaps_rollup", "Anonymous") / 1024


def peak_resident_mib(process: Process) -> float:
    # The kernel updates its high-water mark in batches, so the mark can be below the current size.
    return max(proc_field(process, "status", "VmHWM") / 1024, resident_mib(process))


def threads(process: Process) -> int:
    return proc_field(process, "status", "Threads")
