"""The processes of one trial: simulated devices, a broker and clients, all on ptys and loopback."""

import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from rig.mosquitto import Mosquitto
from rig.workshop import Process, Workshop

from .settings import BENCH, PROGRAMS, SCRATCH

BAUD = 9600


@dataclass(frozen=True)
class Devices:
    process: Process
    paths: list[Path]


class Testbed(Workshop):
    """Its folder of configs and logs is kept only after a failure."""

    def __init__(self) -> None:
        SCRATCH.mkdir(parents=True, exist_ok=True)
        super().__init__(Path(tempfile.mkdtemp(prefix="", dir=SCRATCH)))
        self.push(self._remove_folder)

    def _remove_folder(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        if not isinstance(error, Exception):
            shutil.rmtree(self.folder)

    def program(self, name: str, *arguments: object, cpu: int | None = None) -> Process:
        """Starts one of the benchmark's C programs, and waits until it is set up."""
        process = self.start(PROGRAMS / name, *arguments, cpu=cpu, separate_stdout=True)
        process.wait_for('"ready" in the log', lambda: "ready\n" in process.log)
        return process

    def packs(self, count: int, baud: int = BAUD) -> Devices:
        return self._devices("slot", count, baud, omara_blocks=0)

    def omara_modules(self, count: int, blocks: int) -> Devices:
        return self._devices(f"omara{blocks}", count, BAUD, blocks)

    def _devices(self, name: str, count: int, baud: int, omara_blocks: int) -> Devices:
        process = self.program("devices", self.folder / name, count, baud, omara_blocks)
        return Devices(process, [self.folder / f"{name}-{number}" for number in range(1, count + 1)])

    def mosquitto(self) -> Mosquitto:
        return Mosquitto(self, "set_tcp_nodelay true", "max_queued_messages 1000000")

    def broker(self) -> int:
        """Starts mosquitto and returns its port."""
        return self.mosquitto().port

    def subscriber(self, broker: int, topic: str, limit: int = 0) -> Process:
        return self.program("subscriber", broker, f"cellbridge/bench/+/{topic}", limit)

    def script(self, broker: int, packs: Devices, interval_s: int, form: str) -> Process:
        poller = BENCH / "peers" / "poller.py"
        return self.start(sys.executable, poller, broker, interval_s, form, *packs.paths, name="script")
