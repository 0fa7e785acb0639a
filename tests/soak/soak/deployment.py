"""The running site: simulators, mosquitto, the uplink, the gateway and a subscriber."""

import json
import time
from pathlib import Path

from paho.mqtt.client import MQTTMessage
from rig.mosquitto import Mosquitto
from rig.service import Service
from rig.subscriber import Subscriber
from rig.usage import proc_field
from rig.workshop import Workshop

from . import site
from .ledger import Count, Ledger
from .site import LINES, PCS, Line
from .uplink import Uplink


class Deployment:
    def __init__(self, workshop: Workshop, seed: int, fault_rate: float) -> None:
        self.workshop = workshop
        self.ledgers = {name: Ledger() for line in LINES for name in line.batteries}
        self.status = ""
        # With its default queue the broker itself would drop part of a long replay.
        broker = Mosquitto(workshop, "max_queued_messages 0")
        self.journal = workshop.enter_context((workshop.folder / "published.txt").open("w"))
        workshop.callback(Subscriber(broker.port, "cellbridge/soak/#", self.on_message).close)
        self.uplink = Uplink(workshop, broker.port)
        paths = {
            line: self.start_simulator(line, seed * len(LINES) + index, fault_rate)
            for index, line in enumerate([*LINES, PCS])
        }
        self.gateway = Service(workshop, site.config(paths, self.uplink.url))
        self.gateway.process.wait_for("the online status", lambda: self.status == "online")

    def start_simulator(self, line: Line, seed: int, fault_rate: float) -> str:
        transport = ["--tcp", "127.0.0.1:0"] if line.is_tcp else ["--pty"]
        faults = ["--seed", seed, "--fault", f"all={fault_rate}", "--record", self.record(line)]
        return self.workshop.simulate(line.device, *transport, *faults, *line.options.split(), name=line.name)

    def record(self, line: Line) -> Path:
        return self.workshop.folder / f"{line.name}.record"

    def on_message(self, message: MQTTMessage) -> None:
        arrived, text = time.time(), message.payload.decode()
        self.journal.write(f"{arrived:.3f} {message.topic} {text}\n")
        *_, battery, leaf = message.topic.split("/")
        if leaf == "status":
            self.status = text
        elif leaf in ("state", "history", "event"):
            self.ledgers[battery].add(leaf, json.loads(text), arrived)

    def counts(self) -> dict[str, Count]:
        metrics = self.gateway.metrics()

        def count(name: str) -> Count:
            readings = metrics["cellbridge_battery_readings_total", frozenset({("battery", name)})]
            recent_events = self.gateway.api(f"batteries/{name}")["events"]
            return Count(int(readings), max((event["seq"] for event in recent_events), default=0))

        return {name: count(name) for name in self.ledgers}

    def memory_kib(self) -> tuple[int, int]:
        """The gateway's resident memory, and its anonymous part: the heap and the stacks."""
        process = self.gateway.process
        return proc_field(process, "status", "VmRSS"), proc_field(process, "status", "RssAnon")
