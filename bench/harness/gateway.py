"""The binary under test, with MQTT, Modbus TCP and HTTP all on."""

import http.client
import json
import re
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from .process import BenchError
from .rig import BAUD, Devices, Rig, accepts_connections
from .settings import GATEWAY

HIGHEST_UNIT_ID = 247
OUTPUTS = """\
[gateway]
name = "bench"
data_dir = "data"

[mqtt]
url = "mqtt://127.0.0.1:{broker}"
replay_rate = 100000

[modbus_tcp]
listen = "127.0.0.1:{modbus}"

[http]
listen = "127.0.0.1:{http}"

"""


def table(header: str, /, **values: str | int) -> str:
    return f"[[{header}]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in values.items())


def tower_ports(packs: Devices, interval_s: int = 1, baud: int = BAUD) -> str:
    def port(number: int, path: Path) -> str:
        unit = {"unit_id": number} if number <= HIGHEST_UNIT_ID else {}
        battery = table(
            "port.battery", name=path.name, profile="tower", poll_interval=f"{interval_s}s", **unit
        )
        return table("port", path=str(path), baud=baud) + battery

    return "".join(port(number, path) for number, path in enumerate(packs.paths, 1))


@dataclass(frozen=True)
class Scrape:
    body: bytes
    milliseconds: float

    def total(self, metric: str) -> float:
        """The sum of a metric's series."""
        values = re.findall(rb"\n%b(?:\{.*\})? (\S+)" % metric.encode(), self.body)
        if not values:
            raise BenchError(f"/metrics has no {metric}")
        return sum(map(float, values))


class Gateway:
    def __init__(self, rig: Rig, broker: int, ports: str, cpu: int | None = None) -> None:
        self.modbus_port = rig.free_port()
        self._http_port = rig.free_port()
        config = rig.directory / "cellbridge.toml"
        config.write_text(
            OUTPUTS.format(broker=broker, modbus=self.modbus_port, http=self._http_port) + ports
        )
        self.process = rig.start("cellbridge", [GATEWAY, "run", "--config", config], cpu)
        self.process.wait_until(lambda: accepts_connections(self._http_port), "listening")

    def scrape(self) -> Scrape:
        started = time.perf_counter()
        try:
            with closing(http.client.HTTPConnection("127.0.0.1", self._http_port, timeout=30)) as connection:
                connection.request("GET", "/metrics")
                response = connection.getresponse()
                body = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise BenchError(f"/metrics failed: {error!r}; see {self.process.name}'s log") from error
        if response.status != 200:
            raise BenchError(f"/metrics answered {response.status}")
        return Scrape(body, (time.perf_counter() - started) * 1000)

    def wait_until_online(self, batteries: int) -> None:
        self.process.wait_until(
            lambda: self.scrape().total("cellbridge_battery_up") == batteries, "online with every battery"
        )
