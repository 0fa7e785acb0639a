"""One trial's surroundings: simulated devices, a broker and clients, all on ptys and loopback."""

import shutil
import socket
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from .process import Process
from .settings import BENCH, PROGRAMS, SCRATCH

BAUD = 9600
BROKER_CONFIG = """\
listener {port} 127.0.0.1
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 1000000
"""


@dataclass(frozen=True)
class Devices:
    process: Process
    paths: list[Path]


def accepts_connections(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Rig:
    """Ends every process that it started. Its directory of configs and logs is kept only after a failure."""

    def __init__(self) -> None:
        SCRATCH.mkdir(parents=True, exist_ok=True)
        self.directory = Path(tempfile.mkdtemp(prefix="", dir=SCRATCH))
        self._processes: list[Process] = []
        self._ports: set[int] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        for process in reversed(self._processes):
            process.kill()
        if not isinstance(error, Exception):
            shutil.rmtree(self.directory)

    def free_port(self) -> int:
        while True:
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", 0))
                port: int = probe.getsockname()[1]
            if port not in self._ports:
                self._ports.add(port)
                return port

    def start(self, name: str, command: Sequence[object], cpu: int | None = None) -> Process:
        process = Process(command, self.directory / f"{name}-{len(self._processes) + 1}", cpu)
        self._processes.append(process)
        return process

    def program(self, name: str, *arguments: object, cpu: int | None = None) -> Process:
        """Starts one of the benchmark's C programs, and waits until it is set up."""
        process = self.start(name, [PROGRAMS / name, *arguments], cpu)
        process.wait_until_ready()
        return process

    def packs(self, count: int, baud: int = BAUD) -> Devices:
        return self._devices("slot", count, baud, omara_blocks=0)

    def omara_modules(self, count: int, blocks: int) -> Devices:
        return self._devices(f"omara{blocks}", count, BAUD, blocks)

    def _devices(self, name: str, count: int, baud: int, omara_blocks: int) -> Devices:
        process = self.program("devices", self.directory / name, count, baud, omara_blocks)
        return Devices(process, [self.directory / f"{name}-{number}" for number in range(1, count + 1)])

    def broker(self) -> int:
        """Starts mosquitto and returns its port."""
        port = self.free_port()
        self.broker_on(port)
        return port

    def broker_on(self, port: int) -> Process:
        config = self.directory / "mosquitto.conf"
        config.write_text(BROKER_CONFIG.format(port=port))
        process = self.start("mosquitto", ["mosquitto", "-c", config])
        process.wait_until(lambda: accepts_connections(port), "listening")
        return process

    def subscriber(self, broker: int, topic: str, limit: int = 0) -> Process:
        return self.program("subscriber", broker, f"cellbridge/bench/+/{topic}", limit)

    def script(self, broker: int, packs: Devices, interval_s: int) -> Process:
        command = [sys.executable, BENCH / "peers" / "poller.py", broker, interval_s, *packs.paths]
        return self.start("script", command)
