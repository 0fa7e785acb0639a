"""The gateway that most tests use. It also exports the functions that write its config."""

from collections.abc import Mapping

from pymodbus.client import ModbusTcpClient

from .config import battery, feed, mqtt, port, table
from .service import Service
from .workshop import PATIENCE_SECONDS, Workshop, free_port

__all__ = ["Gateway", "battery", "feed", "mqtt", "port", "table"]


class Gateway(Service):
    """A gateway named `site`, with HTTP and Modbus TCP on."""

    def __init__(
        self,
        workshop: Workshop,
        *tables: str,
        allow_modbus_writes: bool = False,
        token: str = "",
        data_dir: str = "",
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.modbus_port = free_port()
        super().__init__(
            workshop,
            table("[gateway]", name="site", data_dir=data_dir or f"data-{len(workshop.processes)}"),
            table("[modbus_tcp]", listen=f"127.0.0.1:{self.modbus_port}", allow_writes=allow_modbus_writes),
            *tables,
            token=token,
            environment=environment,
        )

    def start(self) -> None:
        super().start()
        self.process.await_port(self.modbus_port)

    def scada(self) -> ModbusTcpClient:
        client = ModbusTcpClient("127.0.0.1", port=self.modbus_port, timeout=PATIENCE_SECONDS, retries=0)
        self.workshop.enter_context(client)
        return client
