"""The running site: simulators, mosquitto, the uplink, the gateway and a subscriber."""

import json
import re
import socket
import subprocess
import threading
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from . import site
from .ledger import Ledger
from .site import LINES, PCS, Line
from .uplink import Uplink

START_SECONDS = 30
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass(frozen=True)
class Count:
    """What the gateway says that it has made for one battery."""

    readings: int
    events: int


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition: Callable[[], object], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True


def await_start(name: str, condition: Callable[[], object]) -> None:
    if not wait_for(condition, START_SECONDS):
        raise RuntimeError(f"{name} did not start")


def stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(START_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class Rig:
    def __init__(self, stack: ExitStack, binary: str, folder: Path, seed: int, fault_rate: float) -> None:
        self.stack, self.binary, self.folder = stack, binary, folder
        self.ledgers = {name: Ledger() for line in LINES for name in line.batteries}
        self.status = ""
        broker_port = self.start_broker()
        self.subscribe(broker_port)
        self.uplink = Uplink(broker_port)
        paths = {
            line: self.start_simulator(line, seed * len(LINES) + index, fault_rate)
            for index, line in enumerate([*LINES, PCS])
        }
        self.http_port = free_port()
        config = folder / "cellbridge.toml"
        config.write_text(site.config(paths, self.uplink.port, self.http_port))
        self.gateway = self.start("gateway", binary, "run", "--config", str(config))
        await_start("the gateway", lambda: self.status == "online" and is_listening(self.http_port))

    def start(self, name: str, *command: str) -> subprocess.Popen[bytes]:
        with (self.folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        self.stack.callback(stop, process)
        return process

    def start_broker(self) -> int:
        port, config = free_port(), self.folder / "mosquitto.conf"
        # With its default queue the broker itself would drop part of a long replay.
        config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0\n")
        self.start("mosquitto", "mosquitto", "-c", str(config))
        await_start("mosquitto", lambda: is_listening(port))
        return port

    def start_simulator(self, line: Line, seed: int, fault_rate: float) -> str:
        place = ["--tcp", "127.0.0.1:0"] if line.is_tcp else ["--pty"]
        faults = ["--seed", str(seed), "--fault", f"all={fault_rate}", "--record", str(self.record(line))]
        self.start(line.name, self.binary, "simulate", line.device, *place, *faults, *line.switches.split())
        log, path = self.folder / f"{line.name}.log", re.compile(r'path = "(.+)"')
        await_start(f"the simulator of {line.name}", lambda: path.search(log.read_text()))
        return str(path.findall(log.read_text())[0])

    def record(self, line: Line) -> Path:
        return self.folder / f"{line.name}.record"

    def subscribe(self, broker_port: int) -> None:
        journal = self.stack.enter_context((self.folder / "published.txt").open("w"))

        def on_message(_client: Client, _data: object, message: MQTTMessage) -> None:
            arrived, text = time.time(), message.payload.decode()
            journal.write(f"{arrived:.3f} {message.topic} {text}\n")
            *_, battery, leaf = message.topic.split("/")
            if leaf == "status":
                self.status = text
            elif leaf in ("state", "history", "event"):
                self.ledgers[battery].add(leaf, json.loads(text), arrived)

        client, subscribed = Client(CallbackAPIVersion.VERSION2), threading.Event()
        client.on_message = on_message
        client.on_subscribe = lambda *_: subscribed.set()
        client.connect("127.0.0.1", broker_port)
        client.subscribe("cellbridge/soak/#", qos=1)
        client.loop_start()
        self.stack.callback(client.loop_stop)
        self.stack.callback(client.disconnect)
        await_start("the subscriber", subscribed.is_set)

    def fetch(self, path: str) -> str:
        with DIRECT.open(f"http://127.0.0.1:{self.http_port}{path}", timeout=START_SECONDS) as answer:
            return str(answer.read().decode())

    def counts(self) -> dict[str, Count]:
        total = r'^cellbridge_battery_readings_total\{battery="(.+)"\} (\d+)$'
        readings = dict(re.findall(total, self.fetch("/metrics"), re.MULTILINE))

        def events(name: str) -> int:
            recent = json.loads(self.fetch(f"/api/v1/batteries/{name}"))["events"]
            return max((event["seq"] for event in recent), default=0)

        return {name: Count(int(readings[name]), events(name)) for name in self.ledgers}

    def memory_kib(self) -> tuple[int, int]:
        """The gateway's resident memory, and the part of it that is no file's pages."""
        status = Path(f"/proc/{self.gateway.pid}/status").read_text()
        sizes = dict(re.findall(r"(\w+):\s+(\d+) kB", status))
        return int(sizes["VmRSS"]), int(sizes["RssAnon"])
