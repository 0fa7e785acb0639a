"""pymodbus as the PCS that the gateway drives."""

import pytest
from rig import samples
from rig.device import Device
from rig.gateway import Gateway, battery, feed, mqtt, port
from rig.samples import RACK_READING, values_of
from rig.workshop import wait_for

NORMAL, NO_CHARGE, STANDBY = 0xBBBB, 0x1111, 0x5555
BLOCK_3 = 32
POWER_LIMITS = slice(14, 16)


class Plant:
    """A Tower pack that feeds block 3 of a PCS at address 7."""

    def __init__(self, workshop, broker, coils=samples.TOWER_NO_ALARMS, is_pack_mute=False):
        self.watcher = broker.watch()
        self.pack = Device(workshop, samples.TOWER | {7: 10, 29: 12}, coils)
        self.pack.is_mute = is_pack_mute
        self.pcs = Device(workshop, samples.EMPTY_PCS, address=7)
        self.gateway = Gateway(
            workshop,
            mqtt(broker.url),
            port(self.pack.path, battery("pack", "tower", poll_interval="200ms", stale_after="2s")),
            port(self.pcs.path, feed("pack", address=7, channel=3, max_charge_a=20, max_discharge_a=40)),
        )

    def await_block(self, status):
        def block():
            words = self.pcs.read(BLOCK_3, 16)
            return words[0] == status and words

        return wait_for(f"status {status:04X}", block)


def is_safe(block):
    return block[:3] + block[POWER_LIMITS] == [STANDBY, 0, 0, 0, 0]


def test_the_block_holds_the_packs_values_and_the_configured_limits(workshop, broker):
    plant = Plant(workshop, broker)
    # 16.3 Ah at 59.78 V is 0.97 kWh, and at 90% that leaves room for 0.11 kWh.
    energy = [1, 10]
    # 20 A and 40 A are 1196 W and 2391 W; a limit is never rounded up.
    power_limits = [11, 23]
    expected = [NORMAL, 200, 400, 900, *energy, 598, -123, 900, 900, 3340, 3301, 120, 100, *power_limits]
    assert plant.await_block(NORMAL) == [value & 0xFFFF for value in expected]
    wait_for("the block to be repeated", lambda: len(plant.pcs.writes()) >= 4)
    shapes = {(write.function, write.address, len(write.values)) for write in plant.pcs.writes()}
    assert shapes == {(0x10, BLOCK_3, 16)}


def test_a_forbidden_direction_gets_zero_limits(workshop, broker):
    block = Plant(workshop, broker, samples.TOWER_ALARMS).await_block(NO_CHARGE)
    assert block[1:3] + block[POWER_LIMITS] == [0, 400, 0, 23]


def test_standby_before_the_first_reading_while_stale_and_on_shutdown(workshop, broker):
    plant = Plant(workshop, broker, is_pack_mute=True)
    assert is_safe(plant.await_block(STANDBY))
    plant.pack.is_mute = False
    plant.await_block(NORMAL)

    plant.pack.is_mute = True
    assert is_safe(plant.await_block(STANDBY))
    plant.pack.is_mute = False
    plant.await_block(NORMAL)

    assert plant.gateway.process.terminate() == 0
    assert is_safe(plant.await_block(STANDBY))


def test_a_pcs_that_stops_acknowledging_shows_in_events_and_metrics(workshop, broker):
    plant = Plant(workshop, broker)
    labels = {"battery": "pack", "address": "7", "channel": "3"}

    def metric(name):
        series = plant.gateway.metrics().items()
        return [value for (key, own), value in series if key == name and own >= set(labels.items())]

    wait_for("the first acknowledgement", lambda: metric("cellbridge_feed_up") == [1])
    plant.pcs.is_mute = True
    lost = plant.watcher.await_object("pack/event", lambda event: event["type"] == "feed_lost")
    assert (lost["port"], lost["address"], lost["channel"]) == (plant.pcs.path, 7, 3)
    assert metric("cellbridge_feed_up") == [0]
    assert metric("cellbridge_feed_failures_total") > [0]

    plant.pcs.is_mute = False
    plant.watcher.await_object("pack/event", lambda event: event["type"] == "feed_restored")
    assert metric("cellbridge_feed_up") == [1]


@pytest.mark.parametrize("address", [1, 255])
def test_a_second_gateway_reads_the_sources_values_back(workshop, broker, address):
    watcher, (near, far) = broker.watch(), workshop.cable()
    source = Device(workshop, samples.PCS_WITH_BLOCK_2)
    Gateway(workshop, mqtt(broker.url), port(far, battery("copy", "pcs"), role="slave"))
    Gateway(
        workshop,
        port(source.path, battery("rack", "pcs", channel=2)),
        port(near, feed("rack", address=address, max_charge_a=50, max_discharge_a=300)),
    )
    copy = watcher.await_object("copy/state", lambda state: state["status"] != "standby")
    # Charging is forbidden, and the source's own 250 A at 1497.6 V is the lower limit.
    limits = {"charge_power_limit_w": 0, "discharge_power_limit_w": 374_400}
    assert values_of(copy) == RACK_READING | limits
