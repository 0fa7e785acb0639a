"""The running site: simulators, mosquitto, the uplink, the gateway and a subscriber."""

import json
import time
from pathlib import Path

from paho.mqtt.client import MQTTMessage
from rig.mosquitto import Mosquitto
from rig.service import Service
from rig.sparkplug import Host
from rig.subscriber import Subscriber
from rig.usage import proc_field
from rig.workshop import Workshop

from .decode import Fields
from .ledger import Count, Ledger
from .reloads import Editor
from .site import LINES, PCS, PRIMARY_HOST, SPARKPLUG_GROUP, VISITOR, Line
from .uplink import Cut, Uplink


class Deployment:
    def __init__(self, workshop: Workshop, seed: int, fault_rate: float) -> None:
        self.workshop = workshop
        self.ledgers = {name: Ledger() for line in LINES for name in line.batteries}
        self.status = ""
        # With its default queue the broker itself would drop part of a long replay.
        broker = Mosquitto(workshop, "max_queued_messages 0")
        self.journal = workshop.enter_context((workshop.folder / "published.txt").open("w"))
        workshop.callback(Subscriber(broker.port, "cellbridge/soak/#", self.on_message).close)
        self.uplink, self.sparkplug_uplink = Uplink(workshop, broker.port), Uplink(workshop, broker.port)
        self.host = Host(broker.port, SPARKPLUG_GROUP, "soak", PRIMARY_HOST)
        workshop.callback(self.host.close)
        self.host.say_state(True, time.time_ns() // 10**6)
        paths = {
            line: self.start_simulator(line, seed * len(LINES) + index, fault_rate)
            for index, line in enumerate([*LINES, PCS])
        }
        visitor = workshop.simulate("jk", "--pty", name=VISITOR)
        self.editor = Editor(paths, visitor, self.uplink.url, self.sparkplug_uplink.url)
        self.gateway = Service(workshop, self.editor.config())
        self.gateway.process.wait_for("the online status", lambda: self.status == "online")

    def start_simulator(self, line: Line, seed: int, fault_rate: float) -> str:
        transport = ["--tcp", "127.0.0.1:0"] if line.is_tcp else ["--pty"]
        faults = ["--seed", seed, "--fault", f"all={fault_rate}", "--record", self.record(line)]
        return self.workshop.simulate(line.device, *transport, *faults, *line.options.split(), name=line.name)

    def set_cut(self, cut: Cut | None) -> None:
        """A broker cannot refuse Sparkplug's data, which has QoS 0. The primary host goes away instead."""
        if (cut is Cut.REFUSAL) != (self.uplink.cut is Cut.REFUSAL):
            self.host.say_state(cut is not Cut.REFUSAL, time.time_ns() // 10**6)
        self.uplink.cut = cut
        self.sparkplug_uplink.cut = None if cut in (Cut.REFUSAL, Cut.QUOTA) else cut

    def record(self, line: Line) -> Path:
        return self.workshop.folder / f"{line.name}.record"

    def on_message(self, message: MQTTMessage) -> None:
        arrived, text = time.time(), message.payload.decode()
        self.journal.write(f"{arrived:.3f} {message.topic} {text}\n")
        *_, battery, leaf = message.topic.split("/")
        if leaf == "status":
            self.status = text
        elif leaf in ("state", "history", "event") and battery != VISITOR:
            self.ledgers[battery].add(leaf, json.loads(text), arrived)

    def counts(self) -> dict[str, Count]:
        metrics = self.gateway.metrics()

        def count(name: str) -> Count:
            readings = metrics["cellbridge_battery_readings_total", frozenset({("battery", name)})]
            recent_events = self.gateway.api(f"batteries/{name}")["events"]
            return Count(int(readings), max((event["seq"] for event in recent_events), default=0))

        return {name: count(name) for name in self.ledgers}

    def archived(self, name: str) -> tuple[list[Fields], list[Fields]]:
        """The points of the battery's trend, and its records."""
        trend, records = (self.gateway.api(f"batteries/{name}/{leaf}") for leaf in ("trend", "records"))
        return trend["points"], records

    def memory_kib(self) -> tuple[int, int]:
        """The gateway's resident memory, and its anonymous part: the heap and the stacks."""
        process = self.gateway.process
        return proc_field(process, "status", "VmRSS"), proc_field(process, "status", "RssAnon")
