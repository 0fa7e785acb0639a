"""The machine under the gateway: its clock, its disk, its file descriptors and its permissions."""

import os
import resource
import signal
import socket
import subprocess

from rig.broker import SITE
from rig.clock import FakeClock
from rig.environment import child_environment
from rig.gateway import Gateway, battery, mqtt, port
from rig.workshop import CELLBRIDGE, PATIENCE_SECONDS, is_listening, run, wait_for


def pack(workshop, **keys):
    line = workshop.simulate("tower", "--pty", workshop.folder / "slot", "--instant", "--swap-every", "0s")
    return port(line, battery("pack", "tower", poll_interval="20ms", **keys), baud=115200)


def test_a_jump_of_the_wall_clock_changes_neither_polling_nor_staleness(workshop):
    clock = FakeClock(workshop)
    gateway = Gateway(workshop, pack(workshop, stale_after="10s"), environment=clock.environment)
    simulator = workshop.processes[0]
    gateway.await_online("pack")
    year = int(gateway.api("batteries/pack")["time"][:4])

    for jump, has_jumped in [("+9y", lambda now: now > year + 7), ("-9y", lambda now: now < year - 7)]:
        clock.set(jump)
        wait_for(jump, lambda has=has_jumped: has(int(gateway.api("batteries/pack")["time"][:4])))
        seq = gateway.api("batteries/pack")["seq"]
        wait_for("more readings", lambda seq=seq: gateway.api("batteries/pack")["seq"] > seq + 5)
    assert "offline" not in gateway.process.log
    simulator.terminate()
    gateway.await_offline("pack")


def test_a_full_disk_is_reported_and_loses_nothing(workshop, broker):
    watcher = broker.watch()
    gateway = Gateway(workshop, mqtt(broker.url), pack(workshop))
    watcher.await_object("pack/state")
    pid, unlimited = gateway.process.child.pid, resource.RLIM_INFINITY
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (32 << 10, unlimited))
    # A stopped broker takes messages and acknowledges none.
    broker.process.child.send_signal(signal.SIGSTOP)
    gateway.process.await_log("held in memory only")
    assert gateway.metric("cellbridge_outbox_durable") == 0

    resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    gateway.process.await_log("the outbox can be written again")
    read = int(gateway.metric("cellbridge_battery_readings_total", battery="pack"))
    broker.process.child.send_signal(signal.SIGCONT)

    def delivered():
        return {
            reading["seq"] for topic in ("state", "history") for reading in watcher.objects(f"pack/{topic}")
        }

    wait_for("every reading", lambda: delivered() >= set(range(1, read + 1)))


def test_both_listeners_outlive_running_out_of_file_descriptors(workshop):
    gateway = Gateway(workshop, pack(workshop))
    gateway.await_online("pack")
    pid = gateway.process.child.pid
    limit = len(os.listdir(f"/proc/{pid}/fd")) + 6
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (limit, limit))
    for listener in (gateway.modbus_port, gateway.http_port):
        crowd = [socket.create_connection(("127.0.0.1", listener)) for _ in range(12)]
        gateway.process.await_log(f"cannot accept a connection.*:{listener}")
        for client in crowd:
            client.close()
    assert gateway.api("batteries/pack")["online"]
    assert gateway.scada().read_holding_registers(1, device_id=255).registers == [1]


def test_permission_denied_says_how_to_fix_it(workshop):
    line = workshop.simulate("tower")
    os.chmod(line, 0)
    as_a_user = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    result = run(*as_a_user, CELLBRIDGE, "read", line, "--profile", "tower")
    assert result.returncode == 1
    assert "permission denied; add this user to the device's group" in result.stderr


def test_a_log_that_nobody_reads_stops_neither_polling_nor_shutdown(workshop):
    gateway = Gateway(workshop, pack(workshop))
    gateway.process.terminate()
    command = [CELLBRIDGE, "run", "--config", gateway.config, "--verbose"]
    child = workshop.enter_context(
        subprocess.Popen(command, stderr=subprocess.PIPE, pipesize=4096, env=child_environment())
    )
    workshop.callback(child.kill)
    wait_for("the listener", lambda: is_listening(gateway.http_port))
    wait_for("many readings", lambda: gateway.api("batteries/pack").get("seq", 0) > 100)
    child.terminate()
    assert child.wait(PATIENCE_SECONDS) == 0


def test_a_retained_message_too_large_to_take_does_not_take_mqtt_down(workshop, broker):
    watcher = broker.watch()
    watcher.publish(f"{SITE}/pack/command", "x" * (2 << 20), retain=True)
    gateway = Gateway(workshop, mqtt(broker.url), pack(workshop))
    gateway.process.await_log("clear any retained message")
    watcher.await_more("pack/state", 50)
    assert gateway.metric("cellbridge_mqtt_connects_total") == 1
