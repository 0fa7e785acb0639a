"""The archive with a full disk, a clock that is set late, and a reload."""

import csv
import io
import resource
import signal
import time
from datetime import datetime

from rig.backlog import pack
from rig.clock import FakeClock
from rig.gateway import Gateway, table
from rig.workshop import wait_for

ARCHIVE = table("[archive]", size="16MiB")


def points(gateway):
    return gateway.api("batteries/pack/trend?from=0")["points"]


def test_a_full_disk_is_reported_and_loses_nothing(workshop):
    gateway = Gateway(workshop, ARCHIVE, pack(workshop))
    [first, *_] = wait_for("a point", lambda: points(gateway))
    pid, unlimited = gateway.process.child.pid, resource.RLIM_INFINITY
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (4 << 10, unlimited))
    gateway.process.await_log("held in memory only")
    assert gateway.metric("cellbridge_archive_durable") == 0
    assert points(gateway)[0]["time"] == first["time"]

    resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    gateway.process.await_log("the archive can be written again")
    gateway.process.kill()
    gateway.start()
    assert points(gateway)[0]["time"] == first["time"]


def test_history_from_before_the_clock_was_set_gets_its_true_time(workshop):
    clock, started = FakeClock(workshop, f"-{int(time.time()) - 100}"), time.time()
    gateway = Gateway(workshop, ARCHIVE, pack(workshop), environment=clock.environment)
    wait_for("a point", lambda: points(gateway))
    assert gateway.api("batteries/pack/trend")["time_uncertain"]
    clock.set("+0")
    gateway.process.await_log("follows the clock again")
    rows = list(csv.DictReader(io.StringIO(gateway.get("/api/v1/batteries/pack/trend?from=0&format=csv"))))
    assert started - 60 <= datetime.fromisoformat(rows[0]["time"]).timestamp() <= time.time()
    assert 3 < float(rows[0]["cell_1_voltage_v_mean"]) < 4


def test_a_reload_turns_the_archive_on_and_a_removed_battery_keeps_its_history(workshop):
    removed = pack(workshop)
    gateway = Gateway(workshop, pack(workshop, "other"), removed)
    gateway.await_online("pack")

    def reload(text, count):
        gateway.config.write_text(text)
        gateway.process.child.send_signal(signal.SIGHUP)
        wait_for("the reload", lambda: gateway.api("gateway")["config"]["reloads"] == count)

    reload(gateway.config.read_text() + ARCHIVE, 1)
    [first, *_] = wait_for("a point", lambda: points(gateway))
    reload(gateway.config.read_text().replace(removed, ""), 2)
    assert [battery["battery"] for battery in gateway.api("batteries")] == ["other"]
    assert points(gateway)[0]["time"] == first["time"]
