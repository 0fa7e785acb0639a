"""A folder and the processes that run in it, all ended together."""

import os
import re
import socket
import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[2]
CELLBRIDGE = os.environ.get("CELLBRIDGE", str(ROOT / "target/debug/cellbridge"))
PATIENCE_SECONDS = 45

T = TypeVar("T")


def wait_for(what: str, probe: Callable[[], T | None]) -> T:
    """The probe's first true result."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(0.05)
    return result


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run(*command: object, stdin: str = "") -> subprocess.CompletedProcess[str]:
    words = [str(word) for word in command]
    return subprocess.run(words, input=stdin, capture_output=True, text=True, timeout=PATIENCE_SECONDS)


class Process:
    def __init__(self, command: list[str], log_file: Path, environment: Mapping[str, str]) -> None:
        self.log_file = log_file
        # Debian keeps mosquitto in /usr/sbin.
        environment = {**os.environ, "PATH": f"{os.environ['PATH']}:/usr/sbin", **environment}
        with log_file.open("wb") as log:
            self.child = subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT, env=environment)

    @property
    def log(self) -> str:
        return self.log_file.read_text()

    def await_log(self, pattern: str) -> re.Match[str]:
        return wait_for(f"{pattern!r} in {self.log_file}", lambda: re.search(pattern, self.log))

    def await_port(self, port: int) -> None:
        wait_for(f"port {port}", lambda: is_listening(port) or self.child.poll() is not None)
        if self.child.poll() is not None:
            raise RuntimeError(f"it ended at once: {self.log}")

    def terminate(self) -> int:
        self.child.terminate()
        return self.child.wait(PATIENCE_SECONDS)

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()


class Workshop(ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.processes: list[Process] = []

    def start(self, *command: object, environment: Mapping[str, str] | None = None) -> Process:
        words = [str(word) for word in command]
        log_file = self.folder / f"{len(self.processes)}-{Path(words[0]).name}.log"
        process = Process(words, log_file, environment or {})
        self.processes.append(process)
        self.callback(process.kill)
        return process

    def cable(self) -> tuple[str, str]:
        """The two ends of a serial line."""
        near, far = (self.folder / f"line-{len(self.processes)}{end}" for end in "ab")
        self.start("socat", f"pty,raw,echo=0,link={near}", f"pty,raw,echo=0,link={far}")
        wait_for("socat's ptys", lambda: near.exists() and far.exists())
        return str(near), str(far)

    def simulate(self, *arguments: str) -> str:
        """The path of a line with the gateway's own simulated devices on it."""
        return self.start(CELLBRIDGE, "simulate", *arguments).await_log(r'path = "(.+)"')[1]
