"""The bytes that 12 simulated packs cost on the uplink, as JSON and as Sparkplug."""

import socket
import time

from rig.config import mqtt, table
from rig.proxy import Proxy, hang_up, in_background
from rig.service import Service

from ..gateway import cycling_ports
from ..report import Table, at_most, times
from ..settings import Settings
from ..testbed import Testbed

PACKS = 12
# Identifying the packs, and the births, come once and not each day.
WARM_UP_S = 10
# A simulated pack charges and discharges once in this many trials of the usual length.
TRIALS_IN_A_CYCLE = 16
DEADBANDS = (0, 0.005, 0.01)


class Meter(Proxy):
    """Counts the bytes of both directions."""

    count = 0

    def join(self, client: socket.socket, broker: socket.socket) -> None:
        def carry(source: socket.socket, sink: socket.socket) -> None:
            while data := source.recv(1 << 16):
                self.count += len(data)
                sink.sendall(data)
            hang_up(source, sink)

        in_background(lambda: carry(client, broker))
        in_background(lambda: carry(broker, client))


def start_site(testbed: Testbed, deadband: float) -> tuple[Meter, Meter]:
    """One gateway sends the same readings both ways."""
    broker = testbed.broker()
    json, sparkplug = Meter(testbed, broker), Meter(testbed, broker)
    Service(
        testbed,
        table("[gateway]", name="site-1", data_dir=f"data-{deadband}"),
        mqtt(json.url),
        table("[sparkplug]", url=sparkplug.url, group="site", cell_deadband_v=deadband),
        *cycling_ports(testbed, range(PACKS)),
    )
    return json, sparkplug


def run(settings: Settings) -> Table:
    seconds = settings.seconds * TRIALS_IN_A_CYCLE
    with Testbed() as testbed:
        sites = [start_site(testbed, deadband) for deadband in DEADBANDS]
        time.sleep(WARM_UP_S)
        before = [[meter.count for meter in site] for site in sites]
        time.sleep(seconds)
        after = [[meter.count for meter in site] for site in sites]
    results = Table(f"MB a day for {PACKS} packs, once a second", ["JSON", "Sparkplug", "ratio"])
    for deadband, starts, ends in zip(DEADBANDS, before, after, strict=True):
        json, sparkplug = (
            (end - start) / seconds * 86_400 / 1e6 for start, end in zip(starts, ends, strict=True)
        )
        ratio = sparkplug / json
        results.add(
            f"`cell_deadband_v = {deadband}`",
            json,
            sparkplug,
            times(ratio),
            target=at_most(ratio, 1 / 3, "×"),
        )
    return results
