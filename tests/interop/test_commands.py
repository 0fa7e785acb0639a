"""Commands through mosquitto, to pymodbus as an OMARA module."""

import signal

import pytest
from rig import samples
from rig.broker import SITE, on_each_broker
from rig.device import READ_LIVE, Device
from rig.gateway import Gateway, battery, mqtt, port
from rig.workshop import wait_for

SET = {"id": "a1", "op": "set", "setting": "voltage_high", "cell": 3, "value": 14.4}
GET = {"id": "a2", "op": "get", "setting": "voltage_high", "cell": 3}
# Channel 2 starts at slot 65.
WRITE = (0x1343, [1440])


class Station:
    def __init__(self, workshop, broker):
        self.version = "auto"
        self.workshop, self.broker, self.watcher = workshop, broker, broker.watch()
        self.module = Device(workshop, samples.omara(4, 3))

    def start(self, allow_writes=True):
        self.gateway = Gateway(
            self.workshop,
            mqtt(self.broker.url, allow_writes=allow_writes, version=self.version),
            port(self.module.path, battery("string", "omara", channel=2, poll_interval="1h")),
        )
        self.watcher.await_text("status", "online")

    def ask(self, command):
        return self.watcher.ask("string", command)

    def writes(self):
        return [(write.address, write.values) for write in self.module.writes()]


@pytest.fixture
def station(workshop, broker):
    return Station(workshop, broker)


@on_each_broker
def test_set_get_and_read_live(station):
    station.start()
    assert station.ask(SET) == {"id": "a1", "ok": True, "value": 14.4}
    assert station.ask(GET) == {"id": "a2", "ok": True, "value": 14.4}
    live = {"id": "a3", "op": "read_live", "setting": "temperature", "cell": 1}
    assert station.ask(live) == {"id": "a3", "ok": True, "value": 14.5}
    assert [request.address for request in station.module.requests if request.function == READ_LIVE] == [65]
    assert station.writes() == [WRITE]
    station.gateway.process.await_log("write ok.*mqtt.*voltage_high")


def test_writes_are_off_until_allowed(station):
    station.start(allow_writes=False)
    assert "allow_writes" in station.ask(SET)["error"]
    assert station.writes() == []


def test_a_bad_command_gets_a_reply_that_names_the_cause(station):
    station.start()
    assert "voltage_high" in station.ask(SET | {"setting": "voltage_hihg"})["error"]
    assert "655.35" in station.ask(SET | {"id": "range", "value": 700})["error"]
    unconfirmed = {"id": "move", "op": "set", "setting": "address", "value": 7}
    assert "confirm" in station.ask(unconfirmed)["error"]
    station.watcher.publish(f"{SITE}/string/command", "{")
    assert "JSON" in station.watcher.reply_to("string", {"id": None})["error"]
    assert station.writes() == []


@pytest.mark.parametrize("is_retained_first", [True, False], ids=["before the start", "while connected"])
@pytest.mark.parametrize(
    ("broker", "version"), [("mosquitto", "5"), ("mosquitto", "3.1.1"), ("nats", "auto")], indirect=["broker"]
)
def test_a_retained_command_is_never_run(station, is_retained_first, version):
    station.version = version
    steps = [lambda: station.watcher.send("string", SET, retain=True), station.start]
    for step in steps if is_retained_first else reversed(steps):
        step()
    assert "retained" in station.watcher.reply_to("string", SET)["error"]
    # Commands run in order, so the retained one would have run by now.
    assert station.ask(GET)["value"] == 14.5
    assert station.writes() == []


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_retained_command_that_the_next_overwrites_is_not_run_either(station, version):
    station.version = version
    station.start()
    commands = [SET | {"id": f"r{number}"} for number in range(3)]
    # All three reach the broker before the gateway can ask about the first.
    station.gateway.process.child.send_signal(signal.SIGSTOP)
    for command in commands:
        station.watcher.send("string", command, retain=True)
    station.gateway.process.child.send_signal(signal.SIGCONT)
    assert all("retained" in station.watcher.reply_to("string", command)["error"] for command in commands)
    assert station.writes() == []


def test_a_redelivered_command_runs_once(station):
    station.start()
    station.watcher.send("string", SET)
    first = station.ask(SET)

    station.broker.stop()
    station.broker.start()
    station.watcher = station.broker.watch()
    wait_for("the gateway to be back", lambda: "online" in station.watcher.texts("status"))
    assert station.ask(SET) == first == {"id": "a1", "ok": True, "value": 14.4}
    assert station.writes() == [WRITE]
