"""Long round trips, narrow links and slow consumers."""

import json
import random
import time
from datetime import datetime

import pytest
from rig.backlog import has_all_readings, pack, seqs, stored, with_backlog
from rig.broker import SITE, Broker
from rig.gateway import Gateway, battery, mqtt, port
from rig.uplink import SlowLink
from rig.workshop import wait_for


def test_the_default_rate_does_not_overrun_a_slow_consumer(workshop):
    broker = Broker(workshop, settings="max_queued_messages 100")
    watcher = broker.watch()
    watcher.client.on_message = lambda _client, _data, message: (
        time.sleep(0.002),
        watcher.heard.append(message),
    )
    with_backlog(workshop, stored(600), mqtt(broker.url), pack(workshop))
    wait_for("the backlog", lambda: has_all_readings(watcher, 600, "old"))


@pytest.mark.parametrize("round_trip", [3, 5])
def test_live_readings_flow_over_a_long_round_trip(workshop, broker, round_trip):
    watcher, link = broker.watch(), SlowLink(workshop, broker.port, lambda: round_trip)
    gateway = Gateway(workshop, mqtt(link.url, keep_alive="5s"), pack(workshop, poll_interval="1s"))
    watcher.await_more("pack/state", 15)
    live = seqs(watcher, "pack/state")
    assert live == list(range(live[0], live[-1] + 1))
    wait_for("every reading", lambda: has_all_readings(watcher, live[-1]))
    assert gateway.metric("cellbridge_mqtt_connects_total") == 1


def test_state_that_is_held_back_is_reported_and_flows_again_at_the_new_round_trip(workshop, broker):
    watcher, link = broker.watch(), SlowLink(workshop, broker.port, lambda: 0)
    gateway = Gateway(workshop, mqtt(link.url), pack(workshop, poll_interval="500ms"))
    watcher.await_object("pack/state")
    link.round_trip = lambda: 4
    gateway.process.await_log("state is held back")
    assert "late" in gateway.api("gateway")["mqtt"]["state_held"]
    assert gateway.metric("cellbridge_mqtt_state_held") == 1
    gateway.process.await_log("state flows again")
    watcher.await_more("pack/state", 5)
    wait_for("every reading", lambda: has_all_readings(watcher, seqs(watcher, "pack/state")[-5]))
    assert gateway.metric("cellbridge_mqtt_connects_total") == 1


def test_jitter_does_not_hold_the_backlog_up(workshop):
    # At 3 a second this would take 5 minutes. By default, mosquitto takes only 20 messages in a round trip.
    broker, jitter = Broker(workshop, settings="max_inflight_messages 200"), random.Random(1)
    watcher, link = broker.watch(), SlowLink(workshop, broker.port, lambda: jitter.uniform(0.6, 1.8))
    with_backlog(workshop, stored(900), mqtt(link.url), pack(workshop, poll_interval="1s"))
    wait_for("the backlog", lambda: has_all_readings(watcher, 900, "old"))


def test_more_readings_than_the_broker_takes_do_not_shut_out_events_or_the_backlog(workshop, broker):
    watcher, link = broker.watch(), SlowLink(workshop, broker.port, lambda: 2)
    names = [f"slot-{number}" for number in range(12)]
    with_backlog(workshop, stored(10), mqtt(link.url), *(pack(workshop, name, "500ms") for name in names))
    wait_for("each event", lambda: all(watcher.texts(f"{name}/event") for name in names))
    wait_for("the backlog", lambda: has_all_readings(watcher, 10, "old"))
    assert all(watcher.texts(f"{name}/state") for name in names)


def test_a_cabinet_and_a_string_stay_live_at_20_kbit_while_they_are_announced(workshop):
    broker = Broker(workshop, settings="max_packet_size 10240")
    watcher, link = broker.watch(), SlowLink(workshop, broker.port, lambda: 0.6, 20_000)
    names = [f"slot-{number}" for number in range(1, 13)]
    string = port(workshop.simulate("omara", "--blocks", "60,60", "--merged"), battery("ups", "omara"))
    output = mqtt(link.url, publish_interval="20s", home_assistant=True)
    gateway = Gateway(workshop, output, string, *(pack(workshop, name, "1s") for name in names))
    for count in range(1, 5):
        wait_for(
            "a state of each",
            lambda n=count: all(len(watcher.texts(f"{it}/state")) >= n for it in [*names, "ups"]),
        )
    for name in [*names, "ups"]:
        wait_for(name, lambda name=name: watcher.on(f"homeassistant/device/cellbridge_site_{name}/config"))
    # Each battery kept its turn on `state`, so none of its readings was left to the replay.
    assert [name for name in names if watcher.on(f"{SITE}/{name}/history")] == []
    wall_minus_monotonic = time.time() - time.monotonic()
    for message in (message for name in names for message in watcher.on(f"{SITE}/{name}/state")):
        read_at = datetime.fromisoformat(json.loads(message.payload)["time"]).timestamp()
        assert message.timestamp + wall_minus_monotonic - read_at < 15
    health = gateway.api("gateway")["mqtt"]
    assert (health["disconnects"], health["refused"]) == (0, 0)
