"""One gateway with every output, polling a pymodbus device of each profile with constant values."""

from . import samples
from .broker import Broker, Json
from .device import Device
from .gateway import Gateway, battery, mqtt, port
from .workshop import Workshop

UNITS = {"pack": 1, "long-string": 2, "short-string": 3, "rack": 4}
OFFLINE_UNIT = 5
NAMEPLATE = {
    "manufacturer": "Acme",
    "model": "R-1500",
    "chemistry": "lithium_ion",
    "capacity_ah": 6000,
    "energy_kwh": 9000,
    "max_charge_w": 400_000,
    "max_discharge_w": 500_000,
}


class Site:
    def __init__(self, workshop: Workshop) -> None:
        self.broker = Broker(workshop)
        self.watcher = self.broker.watch()
        self.devices = {
            "pack": Device(workshop, samples.TOWER, samples.TOWER_ALARMS),
            "long-string": Device(workshop, samples.omara(65, 65, is_merged=True)),
            "short-string": Device(workshop, samples.omara(4, 3)),
            "rack": Device(workshop, samples.PCS_WITH_BLOCK_2),
        }

        def own_port(name: str, profile: str, *others: str, **keys: object) -> str:
            served = battery(name, profile, unit_id=UNITS[name], stale_after="60s", **keys)
            return port(self.devices[name].path, served, *others)

        unused_block = battery("unused", "pcs", channel=3, unit_id=OFFLINE_UNIT)
        self.gateway = Gateway(
            workshop,
            mqtt(self.broker.url, home_assistant=True),
            own_port("pack", "tower"),
            own_port("long-string", "omara"),
            own_port("short-string", "omara", channel=2),
            own_port("rack", "pcs", unused_block, channel=2, **NAMEPLATE),
        )
        for name in UNITS:
            self.state(name)

    def state(self, name: str) -> Json:
        return self.watcher.await_object(f"{name}/state")
