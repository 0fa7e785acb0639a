"""Runs `cellbridge run`, and reads its API and metrics."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from .config import table
from .metrics import Metrics, parse_metrics
from .web import fetch
from .workshop import CELLBRIDGE, Workshop, free_port, wait_for


class Service:
    """A gateway whose config is an `[http]` table on a free port, followed by the given tables."""

    def __init__(
        self,
        workshop: Workshop,
        *tables: str,
        token: str = "",
        environment: Mapping[str, str] | None = None,
        cpu: int | None = None,
    ) -> None:
        self.workshop, self.token, self.environment, self.cpu = workshop, token, environment, cpu
        self.http_port = free_port()
        self.config = workshop.folder / f"gateway-{self.http_port}.toml"
        self.write_config(*tables)
        self.start()

    def write_config(self, *tables: str) -> None:
        token = {"token": self.token} if self.token else {}
        self.config.write_text(
            table("[http]", listen=f"127.0.0.1:{self.http_port}", **token) + "".join(tables)
        )

    def start(self) -> None:
        command = [CELLBRIDGE, "run", "--config", self.config]
        self.process = self.workshop.start(
            *command, name="gateway", environment=self.environment, cpu=self.cpu
        )
        self.process.await_port(self.http_port)

    def get(self, path: str) -> str:
        return fetch(self.http_port, path, self.token).decode()

    def api(self, path: str) -> Any:
        return json.loads(self.get(f"/api/v1/{path}"))

    def await_online(self, name: str) -> None:
        wait_for(f"{name} to be online", lambda: self.api(f"batteries/{name}")["online"])

    def await_offline(self, name: str) -> None:
        wait_for(f"{name} to be offline", lambda: not self.api(f"batteries/{name}")["online"])

    def await_mqtt(self, fits: Callable[[Any], object]) -> Any:
        """Waits until `fits` accepts the health of the MQTT output, and returns that health."""
        return wait_for("the uplink", lambda: next(filter(fits, [self.api("gateway")["mqtt"]]), None))

    def metrics(self) -> Metrics:
        return parse_metrics(self.get("/metrics"))

    def metric(self, name: str, **labels: str) -> float:
        return self.metrics()[name, frozenset(labels.items())]
