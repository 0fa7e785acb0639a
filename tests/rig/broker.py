"""The brokers that tests run against."""

import pytest

from .mosquitto import Mosquitto
from .watcher import SITE, Json, Watcher
from .workshop import Workshop, free_port

__all__ = ["SITE", "Broker", "Json", "Nats", "Watcher", "on_each_broker"]

on_each_broker = pytest.mark.parametrize("broker", ["mosquitto", "nats"], indirect=True)


class Broker(Mosquitto):
    """`port` is open to all. With `guard`, a second listener on `guarded_port` has those settings."""

    def __init__(
        self, workshop: Workshop, guard: str = "", is_persistent: bool = False, settings: str = ""
    ) -> None:
        self.guarded_port = free_port()
        lines = ["per_listener_settings true", settings]
        if is_persistent:
            lines += ["persistence true", f"persistence_location {workshop.folder}/"]
        if guard:
            lines += [f"listener {self.guarded_port} 127.0.0.1", guard]
        super().__init__(workshop, *lines)

    def watch(self, session: str = "") -> Watcher:
        """With a session name, the broker keeps the watcher's messages while it is disconnected."""
        watcher = Watcher(self.port, session)
        self.workshop.callback(watcher.close)
        return watcher


class Nats(Broker):
    """A second broker, which supports only MQTT 3.1.1."""

    def __init__(self, workshop: Workshop) -> None:
        self.workshop, self.port = workshop, free_port()
        self.config = workshop.folder / f"nats-{self.port}.conf"
        self.config.write_text(
            f'server_name: test\nlisten: "127.0.0.1:{free_port()}"\n'
            f'jetstream {{ store_dir: "{workshop.folder}" }}\nmqtt {{ listen: "127.0.0.1:{self.port}" }}\n'
        )
        self.start()

    def start(self) -> None:
        self.process = self.workshop.start("nats-server", "-c", self.config)
        self.process.await_port(self.port)
