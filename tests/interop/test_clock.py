"""A board without a battery-backed clock."""

import time
from datetime import datetime

from rig.backlog import has_all_readings, pack, stored, write_outbox
from rig.broker import Broker
from rig.clock import FakeClock
from rig.gateway import Gateway, mqtt
from rig.workshop import wait_for


def test_unsent_times_of_this_run_are_corrected_and_other_impossible_ones_are_marked(workshop):
    broker = Broker(workshop, is_persistent=True)
    watcher = broker.watch(session="archive")
    broker.stop()
    times = ["1970-01-01T00:00:09.000Z", "2026-06-01T08:00:00.000Z", "2099-01-01T00:00:00.000Z"]
    write_outbox(workshop, [old | {"time": at} for old, at in zip(stored(3), times, strict=True)])
    clock, started = FakeClock(workshop, f"-{int(time.time()) - 100}"), time.time()
    gateway = Gateway(
        workshop, mqtt(broker.url), pack(workshop), data_dir="stored", environment=clock.environment
    )
    gateway.await_mqtt(lambda health: health["outbox"]["messages"] > 15)
    shown = gateway.api("batteries/pack")
    assert shown["time"].startswith("1970") and shown["time_uncertain"]

    clock.set("+0")
    gateway.process.await_log("the clock was set")
    broker.start()
    read = gateway.api("batteries/pack")["seq"]
    wait_for("every reading", lambda: has_all_readings(watcher, read) and has_all_readings(watcher, 3, "old"))
    for topic in ("pack/history", "pack/event"):
        seconds = [datetime.fromisoformat(message["time"]).timestamp() for message in watcher.objects(topic)]
        assert started < seconds[0] and seconds == sorted(seconds) and seconds[-1] < time.time()
        assert not any("time_uncertain" in message for message in watcher.objects(topic))
    marks = [(old["time"], old.get("time_uncertain")) for old in watcher.objects("old/history")]
    assert marks == list(zip(times, [True, None, True], strict=True))
