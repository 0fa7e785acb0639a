"""A child process, and what the kernel's accounting says about it."""

import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path

STOP_TIMEOUT_S = 20


class BenchError(Exception):
    """A workload could not be measured."""


class Process:
    def __init__(self, command: Sequence[object], log_stem: Path, cpu: int | None) -> None:
        self.name = log_stem.name
        self._stdout = log_stem.with_suffix(".out")
        self._stderr = log_stem.with_suffix(".err")
        pinning = [] if cpu is None else ["taskset", "--cpu-list", cpu]
        # CELLBRIDGE_* variables would override the config, and could point the gateway off loopback.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("CELLBRIDGE")}
        with self._stdout.open("w") as stdout, self._stderr.open("w") as stderr:
            self._child = subprocess.Popen(
                [str(word) for word in (*pinning, *command)],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=environment,
            )

    def running(self) -> bool:
        return self._child.poll() is None

    def wait_until(self, condition: Callable[[], bool], what: str, timeout_s: float = 30) -> None:
        deadline = time.monotonic() + timeout_s
        pause_s = 0.01
        while not condition():
            self._require_running()
            if time.monotonic() > deadline:
                raise self._failure(f"was not {what} within {timeout_s:.0f} s")
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, 0.2)

    def wait_until_ready(self) -> None:
        self.wait_until(lambda: "ready\n" in self._stderr.read_text(), "ready")

    def finish(self, timeout_s: float) -> list[str]:
        """Waits for the process to end well, and returns the lines that it printed."""
        try:
            status = self._child.wait(timeout_s)
        except subprocess.TimeoutExpired:
            raise self._failure(f"did not end within {timeout_s:.0f} s") from None
        if status not in (0, -signal.SIGTERM):
            raise self._failure(f"ended with status {status}")
        return self._stdout.read_text().splitlines()

    def stop(self) -> list[str]:
        self._require_running()
        self._child.terminate()
        return self.finish(STOP_TIMEOUT_S)

    def pause(self) -> None:
        self._child.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self._child.send_signal(signal.SIGCONT)

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()

    def cpu_ns(self) -> int:
        """User and system time: the counter behind schedstat, with the threads that have ended too."""
        self._require_running()
        # What clock_getcpuclockid(3) returns on Linux; Python has no wrapper for it.
        return time.clock_gettime_ns(~self._child.pid << 3 | 2)

    def resident_mib(self) -> float:
        return self._proc_field("smaps_rollup", "Rss") / 1024

    def anonymous_mib(self) -> float:
        return self._proc_field("smaps_rollup", "Anonymous") / 1024

    def peak_resident_mib(self) -> float:
        # The kernel's high-water mark comes from batched counters, so it can trail the exact figure.
        return max(self._proc_field("status", "VmHWM") / 1024, self.resident_mib())

    def threads(self) -> int:
        return self._proc_field("status", "Threads")

    def _proc_field(self, file: str, field: str) -> int:
        self._require_running()
        text = Path(f"/proc/{self._child.pid}/{file}").read_text()
        return int(text.split(f"\n{field}:")[1].split()[0])

    def _require_running(self) -> None:
        if not self.running():
            raise self._failure(f"ended early with status {self._child.returncode}")

    def _failure(self, what: str) -> BenchError:
        last_words = self._stderr.read_text(errors="replace").splitlines()[-5:]
        return BenchError("\n".join([f"{self.name} {what}; see {self._stderr}", *last_words]))
