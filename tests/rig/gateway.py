"""The real binary, and its config."""

import json
import re
import urllib.request
from collections.abc import Callable, Mapping
from typing import Any

from pymodbus.client import ModbusTcpClient

from .workshop import CELLBRIDGE, PATIENCE_SECONDS, Workshop, free_port, wait_for

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
Labels = frozenset[tuple[str, str]]


def table(header: str, /, **keys: object) -> str:
    return "\n".join([header, *(f"{key} = {json.dumps(value)}" for key, value in keys.items()), "\n"])


def mqtt(url: str, **keys: object) -> str:
    return table("[mqtt]", url=url, **keys)


def port(path: str, *users: str, **keys: object) -> str:
    return table("[[port]]", path=path, **keys) + "".join(users)


def battery(name: str, profile: str, **keys: object) -> str:
    return table("[[port.battery]]", name=name, profile=profile, **keys)


def feed(source: str, **keys: object) -> str:
    return table("[[port.feed]]", battery=source, **keys)


class Gateway:
    def __init__(
        self,
        workshop: Workshop,
        *tables: str,
        allow_modbus_writes: bool = False,
        token: str = "",
        data_dir: str = "",
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.workshop, self.token, self.environment = workshop, token, environment
        self.modbus_port, self.http_port = free_port(), free_port()
        self.config = workshop.folder / f"gateway-{self.http_port}.toml"
        self.config.write_text(
            table("[gateway]", name="site", data_dir=data_dir or f"data-{self.http_port}")
            + table("[modbus_tcp]", listen=f"127.0.0.1:{self.modbus_port}", allow_writes=allow_modbus_writes)
            + table("[http]", listen=f"127.0.0.1:{self.http_port}", **({"token": token} if token else {}))
            + "".join(tables)
        )
        self.start()

    def start(self) -> None:
        command = [CELLBRIDGE, "run", "--config", self.config]
        self.process = self.workshop.start(*command, environment=self.environment)
        self.process.await_port(self.http_port)
        self.process.await_port(self.modbus_port)

    def get(self, path: str) -> str:
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        request = urllib.request.Request(f"http://127.0.0.1:{self.http_port}{path}", headers=headers)
        with DIRECT.open(request, timeout=PATIENCE_SECONDS) as answer:
            return str(answer.read().decode())

    def api(self, path: str) -> Any:
        return json.loads(self.get(f"/api/v1/{path}"))

    def await_online(self, name: str) -> None:
        wait_for(f"{name} to be online", lambda: self.api(f"batteries/{name}")["online"])

    def await_offline(self, name: str) -> None:
        wait_for(f"{name} to be offline", lambda: not self.api(f"batteries/{name}")["online"])

    def await_mqtt(self, fits: Callable[[Any], object]) -> Any:
        """The health of the MQTT output, once it fits."""
        return wait_for("the uplink", lambda: next(filter(fits, [self.api("gateway")["mqtt"]]), None))

    def metrics(self) -> dict[tuple[str, Labels], float]:
        series = re.findall(r"^(\w+)(?:\{(.*)\})? (\S+)$", self.get("/metrics"), re.MULTILINE)
        return {
            (name, frozenset(re.findall(r'(\w+)="([^"]*)"', labels))): float(value)
            for name, labels, value in series
        }

    def metric(self, name: str, **labels: str) -> float:
        return self.metrics()[name, frozenset(labels.items())]

    def scada(self) -> ModbusTcpClient:
        client = ModbusTcpClient("127.0.0.1", port=self.modbus_port, timeout=PATIENCE_SECONDS, retries=0)
        self.workshop.enter_context(client)
        return client
