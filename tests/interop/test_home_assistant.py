"""Checks discovery against the rules of Home Assistant's MQTT and sensor integrations."""

import json
import re

import pytest
from jinja2 import StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment
from rig import samples
from rig.backlog import pack
from rig.broker import SITE, Broker
from rig.device import Device
from rig.gateway import Gateway, battery, mqtt, port
from rig.samples import TOTALS
from rig.site import UNITS
from rig.workshop import wait_for

CONFIG_TOPIC = re.compile(r"homeassistant/device/[a-zA-Z0-9_-]+/config")
# The keys that Home Assistant accepts and that apply to a read-only device.
PAYLOAD_KEYS = {"device", "origin", "components", "state_topic", "qos", "availability", "availability_mode"}
DEVICE_KEYS = {"identifiers", "name", "manufacturer", "model", "serial_number", "sw_version", "via_device"}
ORIGIN_KEYS = {"name", "sw_version", "support_url"}
SHARED_KEYS = {"platform", "unique_id", "name", "value_template", "device_class"}
SHARED_KEYS |= {"entity_category", "enabled_by_default", "icon", "expire_after"}
ENTITY_KEYS = {
    "binary_sensor": SHARED_KEYS,
    "sensor": SHARED_KEYS | {"unit_of_measurement", "state_class", "suggested_display_precision", "options"},
}
LONG_KEYS = {
    "avty": "availability",
    "avty_mode": "availability_mode",
    "cmps": "components",
    "dev": "device",
    "dev_cla": "device_class",
    "en": "enabled_by_default",
    "ent_cat": "entity_category",
    "exp_aft": "expire_after",
    "ids": "identifiers",
    "mdl": "model",
    "mf": "manufacturer",
    "o": "origin",
    "ops": "options",
    "p": "platform",
    "stat_cla": "state_class",
    "stat_t": "state_topic",
    "sug_dsp_prc": "suggested_display_precision",
    "sw": "sw_version",
    "t": "topic",
    "uniq_id": "unique_id",
    "unit_of_meas": "unit_of_measurement",
    "val_tpl": "value_template",
}
# A key's ending, its unit, and the device class that takes this unit with the state class `measurement`.
MEASUREMENTS = {
    "_v": ("V", "voltage"),
    "_a": ("A", "current"),
    "_w": ("W", "power"),
    "_c": ("°C", "temperature"),
    "_kwh": ("kWh", "energy_storage"),
    "soc_percent": ("%", "battery"),
    "_percent": ("%", None),
    "_ah": ("Ah", None),
}
UNKNOWN = "None"
LABELS = {"battery", "profile", "revision", "time", "seq"}
# Home Assistant logs a warning for each use of an undefined value, so here that fails.
TEMPLATES = ImmutableSandboxedEnvironment(undefined=StrictUndefined)


def spelled_out(payload):
    return json.loads(
        payload, object_pairs_hook=lambda pairs: {LONG_KEYS.get(key, key): it for key, it in pairs}
    )


def announcements(watcher, name):
    """The latest payload on each topic that announces one battery."""
    latest = {each.topic: each.payload for each in list(watcher.heard) if CONFIG_TOPIC.fullmatch(each.topic)}
    return [
        each for each in map(spelled_out, latest.values()) if each["state_topic"] == f"{SITE}/{name}/state"
    ]


def discovery(watcher, name):
    """All of a battery's parts as one payload, once there is a sensor for each of its values."""
    wanted = sensor_values(watcher.await_object(f"{name}/state")).keys()

    def joined():
        parts = announcements(watcher, name)
        components = {key: entity for part in parts for key, entity in part.pop("components").items()}
        assert all(part == parts[0] for part in parts)
        return components.keys() >= wanted and parts[0] | {"components": components}

    return wait_for(f"the discovery of {name}", joined)


def render(entity, state):
    return TEMPLATES.from_string(entity["value_template"]).render(value_json=state).strip()


def sensor_values(state):
    """What the sensors must show, by component."""
    values = {}
    for key in state.keys() - LABELS - {"alarms", "findings"}:
        if isinstance(state[key], list):
            values |= {f"{key}_{cell}": str(value) for cell, value in enumerate(state[key], 1)}
        else:
            values[key] = str(state[key])
    return values


def entities(site, name, platform):
    components = discovery(site.watcher, name)["components"]
    return {key: entity for key, entity in components.items() if entity["platform"] == platform}


@pytest.mark.parametrize("name", UNITS)
def test_the_payload_has_the_keys_that_home_assistant_takes(site, name):
    payload = discovery(site.watcher, name)
    assert {"device", "origin", "components"} <= payload.keys() <= PAYLOAD_KEYS
    assert {"identifiers"} <= payload["device"].keys() <= DEVICE_KEYS
    assert {"name"} <= payload["origin"].keys() <= ORIGIN_KEYS
    for key, entity in payload["components"].items():
        assert {"name", "expire_after"} <= entity.keys() <= ENTITY_KEYS[entity["platform"]]
        assert entity["unique_id"] == f"cellbridge_site_{name}:{key}"
        assert entity.get("entity_category") in (None, "diagnostic")
    topics = [availability["topic"] for availability in payload["availability"]]
    assert (topics, payload["availability_mode"]) == (
        [f"{SITE}/status", f"{SITE}/{name}/availability"],
        "all",
    )
    assert [site.watcher.on(topic)[-1].payload for topic in topics] == [b"online"] * 2


@pytest.mark.parametrize("name", UNITS)
def test_units_and_classes_go_together(site, name):
    for key, sensor in entities(site, name, "sensor").items():
        quantity, cell = re.fullmatch(r"(.+?)(_\d+)?", key).groups()
        plain = (None, "enum" if key == "status" else None)
        unit, kind = next((pair for end, pair in MEASUREMENTS.items() if quantity.endswith(end)), plain)
        state_class = "measurement" if unit else None
        if key in TOTALS:
            # The energy dashboard only offers sensors of these two classes.
            kind, state_class = kind and "energy", "total_increasing"
        assert (sensor.get("unit_of_measurement"), sensor.get("device_class")) == (unit, kind), key
        assert sensor.get("state_class") == state_class, key
        assert ("options" in sensor) == (kind == "enum"), key
        assert sensor.get("enabled_by_default", True) == (cell is None), key
    statuses = {"normal", "warning", "no_charge", "no_discharge", "standby", "fault"}
    assert set(entities(site, name, "sensor")["status"]["options"]) == statuses
    assert {alarm["device_class"] for alarm in entities(site, name, "binary_sensor").values()} <= {"problem"}


@pytest.mark.parametrize("name", UNITS)
def test_the_templates_show_just_what_the_battery_has(site, name):
    state = site.state(name)
    shown = {key: render(sensor, state) for key, sensor in entities(site, name, "sensor").items()}
    assert shown == sensor_values(state)

    alarms = {key: render(alarm, state) for key, alarm in entities(site, name, "binary_sensor").items()}
    assert alarms.pop("findings") == ("ON" if state["findings"] else "OFF")
    raised = {f"alarm_{alarm['code']}": "ON" for alarm in state.get("alarms", [])}
    assert alarms == dict.fromkeys(alarms, "OFF") | raised
    assert bool(alarms) == ("alarms" in state)


@pytest.mark.parametrize("name", UNITS)
def test_what_a_reading_lacks_shows_as_unknown(site, name):
    components = discovery(site.watcher, name)["components"].values()
    bare = {key: value for key, value in site.state(name).items() if key in LABELS}
    assert {render(entity, bare) for entity in components} == {UNKNOWN}


def test_a_cell_that_the_next_pack_lacks_shows_as_unknown(site):
    last_cell = entities(site, "pack", "sensor")["cell_voltages_v_18"]
    assert render(last_cell, {"cell_voltages_v": [3.3] * 16}) == UNKNOWN


def test_two_packs_with_one_serial_are_announced_apart_and_again_when_needed(workshop, broker):
    names, watcher = ["left", "right"], broker.watch()
    packs = [Device(workshop, samples.TOWER, samples.TOWER_NO_ALARMS) for _ in names]
    ports = [port(each.path, battery(name, "tower")) for name, each in zip(names, packs, strict=True)]
    Gateway(workshop, mqtt(broker.url, home_assistant=True), *ports)
    payloads = [discovery(watcher, name) for name in names]
    ids = [entity["unique_id"] for payload in payloads for entity in payload["components"].values()]
    ids += [identifier for payload in payloads for identifier in payload["device"]["identifiers"]]
    assert len(set(ids)) == len(ids)

    watcher.await_text("status", "online")
    watcher.heard.clear()
    watcher.publish("homeassistant/status", "online")
    assert [discovery(watcher, name) for name in names] == payloads

    watcher.close()
    broker.stop()
    broker.start()
    watcher = broker.watch()
    assert [discovery(watcher, name) for name in names] == payloads
    watcher.await_text("status", "online")
    watcher.heard.clear()
    watcher.publish("homeassistant/status", "online")
    assert discovery(watcher, "left") == payloads[0]


@pytest.mark.parametrize(
    ("setting", "version"),
    [("max_packet_size 2000", "5"), ("message_size_limit 2000", "5"), ("max_packet_size 6000", "3.1.1")],
)
def test_discovery_is_cut_to_the_brokers_limit(workshop, setting, version):
    broker = Broker(workshop, settings=setting)
    watcher = broker.watch()
    Gateway(workshop, mqtt(broker.url, version=version, home_assistant=True), pack(workshop))
    assert "status" in discovery(watcher, "pack")["components"]


def test_nothing_is_announced_unless_asked_for(workshop, broker):
    watcher = broker.watch()
    Gateway(workshop, mqtt(broker.url), port(workshop.simulate("tower"), battery("pack", "tower")))
    watcher.await_more("pack/state", 2)
    assert announcements(watcher, "pack") == []
