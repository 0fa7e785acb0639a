"""The Sparkplug node, through mosquitto. The host checks each message against the specification."""

import signal
import threading
from datetime import datetime
from itertools import pairwise

import pytest
from rig.backlog import pack
from rig.broker import Broker
from rig.device import Device
from rig.gateway import Gateway, battery, mqtt, port, table
from rig.samples import TOWER
from rig.sparkplug import Host, differences
from rig.uplink import HANG_UP, IGNORE, Gatekeeper
from rig.workshop import wait_for

PUBLISH, SUBSCRIBE, DISCONNECT = 3, 8, 14


@pytest.fixture
def host(broker):
    host = Host(broker.port)
    yield host
    host.close()
    assert host.broken_rules == []


def sparkplug(**keys):
    return table("[sparkplug]", group="plant", **keys)


def await_kinds(host, *kinds):
    """Waits until these have come in this order, with any others between them."""

    def have_come():
        heard = iter(host.kinds())
        return all(kind in heard for kind in kinds)

    wait_for(" and ".join(kinds), have_come)


def await_equal_views(host, gateway):
    """Each battery is compared at a time when both sides show the same reading."""

    def agrees(name):
        state, seen = gateway.api(f"batteries/{name}"), host.batteries.get(name)
        return (
            seen is not None and not differences(dict(seen.live), state) if state["online"] else seen is None
        )

    names = [each["battery"] for each in gateway.api("batteries")]
    for name in names:
        wait_for(f"the host's view of {name}", lambda name=name: agrees(name))
    wait_for("removed batteries to die", lambda: host.batteries.keys() <= set(names))


def await_every_reading(host, watcher):
    """Each reading of the JSON topics so far must be in the history of the host."""
    states = watcher.objects("pack/state")

    def missing():
        history = host.history("pack")

        def shown_at(time):
            milliseconds = round(datetime.fromisoformat(time).timestamp() * 1000)
            return next((it.values for it in reversed(history) if it.milliseconds <= milliseconds), {})

        return [state for state in states if differences(shown_at(state["time"]), state)]

    wait_for("every reading", lambda: not missing())


def test_each_kind_of_battery_is_born_with_units_before_any_data(workshop, broker, host):
    lines = {
        name: workshop.simulate(name, "--instant") for name in ("omara", "pcs", "pace", "jk", "seplos", "eg4")
    }
    ports = [port(line, battery(name, name, label="1号仓")) for name, line in lines.items()]
    gateway = Gateway(workshop, sparkplug(url=broker.url), pack(workshop, poll_interval="20ms"), *ports)
    wait_for("seq to wrap", lambda: len(host.heard) > 300)
    assert host.kinds()[:9] == ["NBIRTH", *["DBIRTH"] * 7, "DDATA"]
    units = host.batteries["omara"].units
    assert [units[name] for name in ("current_a", "cells/024/temperature_c", "charged_kwh")] == [
        "A",
        "°C",
        "kWh",
    ]
    gateway.config.write_text(gateway.config.read_text().replace("20ms", "1s"))
    gateway.process.child.send_signal(signal.SIGHUP)
    await_equal_views(host, gateway)


def test_a_view_follows_a_broken_sensor_another_pack_a_silence_and_reloads(workshop, broker, host):
    device = Device(workshop, TOWER)
    slot = port(device.path, battery("pack", "tower", poll_interval="500ms", stale_after="3s"))
    gateway = Gateway(workshop, mqtt(broker.url), sparkplug(), slot, pack(workshop, "other", "1s"))
    wait_for("the birth", lambda: "pack" in host.batteries)

    device.registers[8] = 0x7FFF
    wait_for("a null", lambda: host.batteries["pack"].live["board_temperature_c"] is None)
    device.registers[1] = 19
    await_kinds(host, "DDEATH", "DBIRTH")
    await_equal_views(host, gateway)
    assert "cells/020/voltage_v" not in host.batteries["pack"].live

    device.is_mute = True
    wait_for("the death", lambda: "pack" not in host.batteries)
    device.is_mute = False
    gateway.await_online("pack")
    for old, new, bd_seq in [('"other"', '"renamed"', 0), ('"plant"', '"plant"\nkeep_alive = "9s"', 1)]:
        reloads = gateway.api("gateway")["config"]["reloads"]
        gateway.config.write_text(gateway.config.read_text().replace(old, new))
        gateway.process.child.send_signal(signal.SIGHUP)
        wait_for("the reload", lambda count=reloads: gateway.api("gateway")["config"]["reloads"] > count)
        await_equal_views(host, gateway)
        assert host.bd_seq == bd_seq


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_bd_seq_rises_with_each_connect_and_not_with_a_rebirth(workshop, broker, host, version):
    packets = []

    def refuse_the_first(kind, body):
        packets.append((kind, body))
        return HANG_UP if len(packets) == 1 else None

    link = Gatekeeper(workshop, broker.port, refuse_the_first)
    gateway = Gateway(workshop, sparkplug(url=link.url, version=version), pack(workshop))
    await_kinds(host, "NBIRTH", "DDATA")
    (_, connect), (kind, subscribe) = packets[1:3]
    # The flags are a clean session, and a will at QoS 1 that is not retained.
    assert (host.bd_seq, connect[7], kind) == (1, 0b1110, SUBSCRIBE)
    assert b"spBv1.0/plant/NCMD/site" in subscribe and subscribe[-1] & 0b11 == 1

    host.command(value=False)
    host.command("Node Control/Reboot")
    host.command()
    await_kinds(host, "NBIRTH", "NBIRTH", "DBIRTH", "DDATA")
    gateway.process.stop()
    await_kinds(host, "NDEATH")
    assert [heard.metrics[0].value for heard in host.heard if heard.kind == "NBIRTH"] == [1, 1]
    assert host.bd_seq is None
    assert b"NDEATH" in [body for kind, body in packets if kind == PUBLISH][-1]
    assert packets[-1] == (DISCONNECT, b"\x04" if version == "5" else b"")


def test_the_will_is_the_death_of_a_crash(workshop, broker, host):
    gateway = Gateway(workshop, sparkplug(url=broker.url), pack(workshop))
    await_kinds(host, "DDATA")
    gateway.process.kill()
    wait_for("the death", lambda: host.bd_seq is None)


def test_readings_wait_for_the_primary_host_and_an_older_state_is_ignored(workshop, broker, host):
    watcher = broker.watch()
    host.say_state(False, 100)
    host.say_state(True, 100, name="another")
    gateway = Gateway(
        workshop, mqtt(broker.url), sparkplug(primary_host="scada", replay_rate=10), pack(workshop)
    )
    wait_for("a backlog", lambda: gateway.metric("cellbridge_sparkplug_outbox_messages") > 20)
    assert host.heard == [] and gateway.metric("cellbridge_sparkplug_born") == 0

    host.say_state(True, 200)
    await_every_reading(host, watcher)
    past = [heard for heard in host.heard if heard.kind == "DDATA" and heard.metrics[0].is_historical]
    assert all(first.metrics[0].timestamp < later.metrics[0].timestamp for first, later in pairwise(past))
    assert past[-1].arrived - past[0].arrived > (len(past) - 5) / 10

    host.say_state(False, 199)
    gateway.process.await_log("older than its last")
    assert "NDEATH" not in host.kinds()
    host.say_state(False, 200)
    await_kinds(host, "NDEATH")
    wait_for("a new connection", lambda: "STATE" in gateway.api("gateway")["sparkplug"].get("state_held", ""))
    assert host.kinds().count("NBIRTH") == 1
    host.say_state(True, 300)
    await_kinds(host, "NDEATH", "NBIRTH", "DBIRTH")
    await_every_reading(host, watcher)
    assert host.bd_seq == 1


def test_what_a_cut_link_swallows_is_sent_again_even_after_a_crash(workshop, broker, host):
    watcher, verdict = broker.watch(), [None]
    link = Gatekeeper(workshop, broker.port, lambda _kind, _body: verdict[0])
    line = workshop.simulate("tower", "--instant", "--swap-every", "0s")
    slot = port(line, battery("pack", "tower", poll_interval="200ms"))
    gateway = Gateway(workshop, mqtt(broker.url), sparkplug(url=link.url), slot)
    await_kinds(host, "DDATA")

    verdict[0] = IGNORE
    watcher.await_more("pack/state", 5)
    verdict[0] = HANG_UP
    await_kinds(host, "NDEATH")
    verdict[0] = None
    await_every_reading(host, watcher)

    verdict[0] = IGNORE
    watcher.await_more("pack/state", 5)
    before = len(watcher.heard)
    watcher.await_more("pack/state", 15)
    gateway.process.kill()
    # The last second may be lost.
    watcher.client.on_message = None
    del watcher.heard[before:]
    verdict[0] = None
    gateway.start()
    await_every_reading(host, watcher)


def test_an_earlier_pack_with_more_cells_keeps_its_history(workshop, broker, host):
    watcher, device = broker.watch(), Device(workshop, TOWER | {5: 100})
    slot = port(device.path, battery("pack", "tower", poll_interval="200ms"))
    gateway = Gateway(workshop, mqtt(broker.url), sparkplug(primary_host="scada"), slot)
    watcher.await_more("pack/state", 3)
    device.registers[1] = 19
    watcher.await_object("pack/state", lambda state: state["cell_count"] == 19)
    host.say_state(True, 1)
    await_every_reading(host, watcher)
    wait_for(
        "19 cells", lambda: any("cells/020/voltage_v" not in it.live for it in list(host.batteries.values()))
    )
    assert gateway.metric("cellbridge_sparkplug_born") == 1


def test_a_birth_that_is_too_large_is_reported_and_leaves_no_gap(workshop):
    broker = Broker(workshop, settings="max_packet_size 4000")
    host = Host(broker.port)
    workshop.callback(host.close)
    string = port(workshop.simulate("omara", "--blocks", "60", "--instant"), battery("ups", "omara"))
    gateway = Gateway(workshop, sparkplug(url=broker.url), pack(workshop), string)
    gateway.process.await_log("DBIRTH/site/ups needs .* raise its limit")
    heard = len(host.heard)
    wait_for("more data", lambda: len(host.heard) > heard + 5)
    assert (host.broken_rules, list(host.batteries)) == ([], ["pack"])


def test_a_deadband_holds_back_only_small_changes_of_cells(workshop, broker, host):
    device = Device(workshop, TOWER)
    slot = port(device.path, battery("pack", "tower", poll_interval="100ms"))
    Gateway(workshop, sparkplug(url=broker.url, cell_deadband_v=0.005), slot)
    first = wait_for("the birth", lambda: host.batteries.get("pack")).live.copy()
    device.registers.update({9: TOWER[9] + 4, 10: TOWER[10] + 5})
    live = host.batteries["pack"].live
    wait_for("the change", lambda: live["cells/002/voltage_v"] != first["cells/002/voltage_v"])
    assert live["cells/001/voltage_v"] == first["cells/001/voltage_v"]
    assert host.repeated_values == 0


def test_a_value_that_comes_back_as_a_stall_ends_is_right_in_the_history(workshop, broker, host):
    watcher, device, flows = broker.watch(), Device(workshop, TOWER), threading.Event()
    link = Gatekeeper(workshop, broker.port, lambda _kind, _body: flows.wait() and None)
    workshop.callback(flows.set)
    slot = port(device.path, battery("pack", "tower", poll_interval="1s"))
    flows.set()
    Gateway(workshop, mqtt(broker.url), sparkplug(url=link.url), slot)
    await_kinds(host, "DBIRTH")

    def show(soc):
        device.registers[2] = soc
        watcher.await_more("pack/state", 1)
        wait_for(f"an SOC of {soc}", lambda: watcher.objects("pack/state")[-1]["soc_percent"] == soc)

    # The second stall begins with the value that the first one's stored readings ended with.
    for before, during, after in [(50, 10, 50), (50, 10, 60)]:
        show(before)
        flows.clear()
        watcher.await_more("pack/state", 4)
        show(during)
        show(after)
        flows.set()
        await_every_reading(host, watcher)
    assert any(it.is_historical for it in host.history("pack"))


def test_a_death_that_a_cut_link_swallows_is_in_the_history_as_nulls(workshop, broker, host):
    device, verdict = Device(workshop, TOWER), [None]
    link = Gatekeeper(workshop, broker.port, lambda _kind, _body: verdict[0])
    slot = port(device.path, battery("pack", "tower", poll_interval="500ms", stale_after="3s"))
    gateway = Gateway(workshop, sparkplug(url=link.url), slot)
    await_kinds(host, "DBIRTH")
    verdict[0], device.is_mute = IGNORE, True
    gateway.process.await_log("offline.*battery=pack")
    device.is_mute = False
    gateway.await_online("pack")
    verdict[0] = HANG_UP
    await_kinds(host, "NDEATH")
    verdict[0] = None
    wait_for("the nulls", lambda: any(it.values["voltage_v"] is None for it in host.history("pack")))


def test_a_change_of_status_does_not_wait_for_the_publish_interval(workshop, broker, host):
    device = Device(workshop, dict.fromkeys(range(16), 0) | {0: 0xBBBB, 3: 500, 6: 7680})
    rack = port(device.path, battery("rack", "pcs", poll_interval="200ms"))
    gateway = Gateway(workshop, sparkplug(url=broker.url, publish_interval="1h"), rack)
    live = wait_for("the birth", lambda: host.batteries.get("rack")).live
    device.registers[3] = 510
    wait_for("the new SOC", lambda: gateway.api("batteries/rack")["soc_percent"] == 51)
    for word, status in [(0xAAAA, "fault"), (0xBBBB, "normal")]:
        device.registers[0] = word
        wait_for(f"the status {status}", lambda status=status: live["status"] == status)
    assert host.kinds().count("DDATA") == 2
