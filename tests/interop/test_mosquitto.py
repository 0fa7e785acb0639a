"""Real brokers: the will, retained topics, restarts and the outbox."""

import json

import pytest
from rig import samples
from rig.broker import SITE, Broker, on_each_broker
from rig.device import Device
from rig.gateway import Gateway, battery, mqtt, port
from rig.workshop import wait_for


def start(workshop, broker):
    pack = Device(workshop, samples.TOWER, samples.TOWER_NO_ALARMS)
    served = battery("pack", "tower", poll_interval="100ms", stale_after="2s")
    return pack, Gateway(workshop, mqtt(broker.url), port(pack.path, served))


@pytest.fixture
def running(workshop, broker):
    watcher = broker.watch()
    _, gateway = start(workshop, broker)
    watcher.await_text("status", "online")
    watcher.await_text("pack/availability", "online")
    return gateway, watcher


def retained(broker):
    """The retained messages. A new subscriber gets them before a message that it publishes itself."""
    newcomer = broker.watch()
    newcomer.publish("marker", "end")
    wait_for("the marker", lambda: newcomer.on("marker"))
    return {message.topic: message.payload.decode() for message in newcomer.heard if message.retain}


def presence(word):
    return {f"{SITE}/status": word, f"{SITE}/pack/availability": word}


@on_each_broker
def test_only_presence_is_retained_and_all_is_qos_1(broker, running):
    _, watcher = running
    watcher.await_object("pack/state")
    watcher.await_object("pack/event")
    assert retained(broker) == presence("online")
    assert {message.qos for message in watcher.heard} == {1}


@on_each_broker
def test_the_will_says_offline_after_kill_9(broker, running):
    gateway, watcher = running
    gateway.process.kill()
    watcher.await_text("status", "offline")
    assert retained(broker)[f"{SITE}/status"] == "offline"


@on_each_broker
def test_sigterm_says_offline_and_exits_0(broker, running):
    gateway, watcher = running
    assert gateway.process.terminate() == 0
    watcher.await_text("status", "offline")
    assert retained(broker) == presence("offline")


@on_each_broker
def test_retained_topics_and_subscriptions_are_back_after_a_broker_restart(broker, running):
    running[1].close()
    broker.stop()
    broker.start()
    watcher = broker.watch()
    watcher.await_object("pack/state")
    watcher.await_text("status", "online")
    assert retained(broker) == presence("online")
    assert watcher.ask("pack", {"id": "after", "op": "explode"})["ok"] is False


def test_the_outbox_outlasts_an_outage_and_a_restart_during_it(workshop):
    broker = Broker(workshop, is_persistent=True)
    watcher = broker.watch(session="archive")
    pack, gateway = start(workshop, broker)
    watcher.await_object("pack/state")

    broker.stop()
    wait_for("a backlog", lambda: gateway.api("gateway")["mqtt"]["outbox"]["messages"] >= 10)
    pack.is_mute = True
    wait_for("the offline event", lambda: gateway.api("batteries/pack")["events"][-1]["type"] == "offline")
    readings = int(gateway.metric("cellbridge_battery_readings_total", battery="pack"))
    assert gateway.process.terminate() == 0
    gateway.start()
    broker.start()

    def seqs(leaf):
        return [message["seq"] for message in watcher.objects(f"pack/{leaf}")]

    wait_for("every reading", lambda: {*seqs("state"), *seqs("history")} == set(range(1, readings + 1)))
    assert len(seqs("history")) >= 10
    assert seqs("history") == sorted(seqs("history"))
    assert {state["voltage_v"] for state in watcher.objects("pack/history")} == {59.78}
    watcher.await_object("pack/event", lambda event: event["type"] == "offline")
    wait_for("an empty outbox", lambda: gateway.api("gateway")["mqtt"]["outbox"]["messages"] == 0)


def test_a_130_block_state_does_not_break_the_connection(site):
    assert len(site.state("long-string")["cell_voltages_v"]) == 130
    assert site.gateway.metric("cellbridge_mqtt_connects_total") == 1


@on_each_broker
def test_a_64_kb_message_gets_a_reply_and_does_not_break_the_connection(running):
    gateway, watcher = running
    watcher.publish(f"{SITE}/pack/command", json.dumps({"id": "big", "op": "get", "setting": "x" * 65536}))
    assert watcher.await_object("pack/reply")["ok"] is False
    watcher.await_more("pack/state")
    assert gateway.metric("cellbridge_mqtt_connects_total") == 1
