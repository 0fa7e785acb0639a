"""The same guarantees hold on each broker: mosquitto in both MQTT versions, and NATS, which has no MQTT 5."""

import pytest
from rig.backlog import has_all_readings, pack, stored, with_backlog
from rig.broker import Broker, Nats
from rig.gateway import Gateway, mqtt
from rig.workshop import wait_for


@pytest.mark.parametrize(("kind", "version"), [(Broker, "5"), (Nats, "3.1.1")])
def test_the_version_is_found_and_a_format_1_outbox_is_delivered_whole(workshop, kind, version):
    broker, readings = kind(workshop), stored(300)
    events = [{"battery": "old", "time": "2026-06-01T08:00:00.000Z", "seq": 1, "type": "online"}]
    watcher = broker.watch()
    gateway = with_backlog(workshop, readings + events, mqtt(broker.url, replay_rate=200), pack(workshop))
    wait_for("the backlog", lambda: has_all_readings(watcher, 300, "old"))
    assert (watcher.objects("old/history"), watcher.objects("old/event")) == (readings, events)
    watcher.await_more("pack/state", 30)
    health = gateway.await_mqtt(lambda health: health["outbox"]["messages"] == 0)
    assert (health["version"], health["disconnects"], health.get("warning")) == (version, 0, None)


def test_insisting_on_mqtt_5_where_there_is_none_names_the_way_out(workshop):
    gateway = Gateway(workshop, mqtt(Nats(workshop).url, version="5"), pack(workshop))
    gateway.process.await_log('set mqtt.version = "auto"')
