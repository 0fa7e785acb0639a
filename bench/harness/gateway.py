"""The binary under test, with MQTT, Modbus TCP and HTTP all on."""

import time
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

from rig.config import battery, mqtt, port, table
from rig.metrics import parse_metrics
from rig.ports import free_port
from rig.service import Service
from rig.web import fetch

from .errors import BenchError
from .testbed import BAUD, Devices, Testbed

MAX_UNIT_ID = 247


def tower_ports(packs: Devices, interval_s: int = 1, baud: int = BAUD) -> str:
    def tower_port(number: int, path: Path) -> str:
        unit = {"unit_id": number} if number <= MAX_UNIT_ID else {}
        return port(str(path), battery(path.name, "tower", poll_interval=f"{interval_s}s", **unit), baud=baud)

    return "".join(tower_port(number, path) for number, path in enumerate(packs.paths, 1))


def cycling_ports(testbed: Testbed, seeds: range) -> list[str]:
    """Packs from `cellbridge simulate`, which charge and discharge and are never swapped."""
    lines = [testbed.simulate("tower", "--swap-every", "0s", "--seed", seed) for seed in seeds]
    return [port(line, battery(f"slot-{number}", "tower")) for number, line in enumerate(lines, 1)]


@dataclass(frozen=True)
class Scrape:
    body: bytes
    milliseconds: float

    def total(self, metric: str) -> float:
        """The sum of a metric's series."""
        if not (series := parse_metrics(self.body.decode(), metric)):
            raise BenchError(f"/metrics has no {metric}")
        return sum(series.values())


ALL_OUTPUTS = table("[sparkplug]", group="bench") + table("[archive]")


class Gateway(Service):
    def __init__(self, testbed: Testbed, broker: int, tables: str, cpu: int | None = None) -> None:
        self.modbus_port = free_port()
        super().__init__(
            testbed,
            table("[gateway]", name="bench", data_dir="data"),
            mqtt(f"mqtt://127.0.0.1:{broker}", replay_rate=100_000),
            table("[modbus_tcp]", listen=f"127.0.0.1:{self.modbus_port}"),
            tables,
            cpu=cpu,
        )

    def scrape(self) -> Scrape:
        started = time.perf_counter()
        try:
            body = fetch(self.http_port, "/metrics")
        except (OSError, HTTPException) as error:
            raise BenchError(f"/metrics failed: {error!r}; see {self.process.log_file}") from error
        return Scrape(body, (time.perf_counter() - started) * 1000)

    def await_all_online(self, batteries: int) -> None:
        self.process.wait_for(
            "every battery to be online", lambda: self.scrape().total("cellbridge_battery_up") == batteries
        )
