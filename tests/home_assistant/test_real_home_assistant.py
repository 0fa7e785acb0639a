"""What a real Home Assistant shows. HOME_ASSISTANT_PYTHON is the Python that has it."""

import json
import os
from pathlib import Path

from rig.backlog import pack
from rig.broker import Broker
from rig.gateway import Gateway, battery, mqtt, port
from rig.workshop import wait_for


class HomeAssistant:
    def __init__(self, workshop, broker):
        self.file = workshop.folder / "shown.json"
        self.file.write_text("{}")
        observer = Path(__file__).with_name("observer.py")
        self.process = workshop.start(
            os.environ["HOME_ASSISTANT_PYTHON"], observer, workshop.folder, broker.port
        )

    def entities(self):
        return json.loads(self.file.read_text())

    def states(self):
        return {key: entity["state"] for key, entity in self.entities().items() if entity["is_enabled"]}


def test_every_enabled_entity_has_a_value_and_loses_it_when_readings_stop(workshop):
    broker = Broker(workshop, settings="max_packet_size 10240")
    home = HomeAssistant(workshop, broker)
    string = port(workshop.simulate("omara", "--blocks", "60,60", "--merged"), battery("ups", "omara"))
    rack = port(workshop.simulate("pcs"), battery("rack", "pcs"))
    gateway = Gateway(
        workshop, mqtt(broker.url, home_assistant=True, keep_alive="1h"), pack(workshop), string, rack
    )
    last_ones = {
        f"cellbridge_site_{key}"
        for key in ("pack:cell_voltages_v_1", "ups:cell_temperatures_c_120", "rack:status")
    }
    wait_for("all entities", lambda: home.entities().keys() >= last_ones)
    wait_for("a value for each", lambda: not {None, "unknown", "unavailable"} & set(home.states().values()))
    assert len({entity["device"] for entity in home.entities().values()}) == 3
    assert len(home.states()) > 50
    assert (
        home.entities()["cellbridge_site_pack:soc_percent"]["entity_id"] == "sensor.site_pack_state_of_charge"
    )
    assert "homeassistant.components.mqtt" not in home.process.log

    # The broker still shows a frozen gateway as online.
    gateway.process.pause()
    wait_for("the values to expire", lambda: set(home.states().values()) == {"unavailable"})
