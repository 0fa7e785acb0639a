"""Edits of the config that the running gateway is told to load."""

import enum
import signal
from collections import Counter
from dataclasses import dataclass, field

from rig.config import battery, port, table
from rig.service import Service
from rig.workshop import free_port

from . import site
from .site import Line


class Edit(enum.Enum):
    """Each edit is made by one reload, and undone by the next of its kind."""

    VISITOR = "battery added or removed"
    INTERVAL = "poll interval"
    BROKER = "broker settings"
    SCADA = "Modbus TCP on or off"
    MISTAKE = "mistake"


@dataclass
class Editor:
    paths: dict[Line, str]
    visitor_path: str
    broker_url: str
    sparkplug_url: str
    made: Counter[Edit] = field(default_factory=Counter)

    def is_in_force(self, edit: Edit) -> bool:
        return self.made[edit] % 2 == 1

    def config(self) -> str:
        text = site.outputs(
            self.broker_url, self.sparkplug_url, "6s" if self.is_in_force(Edit.BROKER) else "5s"
        )
        text += site.ports(self.paths, "350ms" if self.is_in_force(Edit.INTERVAL) else "300ms")
        if self.is_in_force(Edit.SCADA):
            text += table("[modbus_tcp]", listen=f"127.0.0.1:{free_port()}")
        if self.is_in_force(Edit.VISITOR):
            text += port(self.visitor_path, battery(site.VISITOR, "jk"))
        return text

    def reload(self, gateway: Service, edit: Edit) -> None:
        """Makes the edit, and waits until the gateway has taken it, or has refused a mistake."""

        def state() -> tuple[int, bool]:
            config = gateway.api("gateway")["config"]
            return config["reloads"], "error" in config

        self.made[edit] += 1
        reloads, _ = state()
        is_mistake = edit is Edit.MISTAKE
        gateway.write_config(self.config(), table("[no_such_table]") if is_mistake else "")
        gateway.process.child.send_signal(signal.SIGHUP)
        expected = (reloads + (not is_mistake), is_mistake)
        gateway.process.wait_for(f"the reload for: {edit.value}", lambda: state() == expected)
