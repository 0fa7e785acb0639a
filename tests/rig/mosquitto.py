"""Runs mosquitto."""

import os

from .workshop import Workshop, free_port


class Mosquitto:
    """Accepts anonymous clients on `port`. `settings` are lines that go before that listener's own."""

    def __init__(self, workshop: Workshop, *settings: str) -> None:
        self.workshop, self.port = workshop, free_port()
        self.config = workshop.folder / f"mosquitto-{self.port}.conf"
        # Started as root, mosquitto would switch to a user who cannot read the workshop's folder.
        user = ["user root"] if os.geteuid() == 0 else []
        lines = [*settings, *user, f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        self.config.write_text("\n".join(lines) + "\n")
        self.start()

    @property
    def url(self) -> str:
        return f"mqtt://127.0.0.1:{self.port}"

    def start(self) -> None:
        self.process = self.workshop.start("mosquitto", "-c", self.config)
        self.process.await_port(self.port)

    def stop(self) -> None:
        self.process.terminate()
