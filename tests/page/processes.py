"""The real binary, as a demo, a gateway or a simulated device."""

import os
import re
import socket
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CELLBRIDGE = Path(os.environ.get("CELLBRIDGE", ROOT / "target/debug/cellbridge")).resolve()
PATIENCE_S = 30


class Cellbridge:
    """Runs until `stop`, or the end of its `with` block."""

    def __init__(self, log: Path, *args: str) -> None:
        self._log = log
        with log.open("w") as output:
            self.process = subprocess.Popen([CELLBRIDGE, *args], stdout=output, stderr=output)

    def __enter__(self) -> "Cellbridge":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        # SIGKILL also ends one that a test has frozen.
        self.process.kill()
        self.process.wait()

    def wait_for(self, pattern: str) -> str:
        """The pattern's first group, once the process has printed it."""
        deadline = time.monotonic() + PATIENCE_S
        while not (match := re.search(pattern, self._log.read_text())):
            assert self.process.poll() is None and time.monotonic() < deadline, self._log.read_text()
            time.sleep(0.05)
        return match[1]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])
