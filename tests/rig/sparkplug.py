"""A Sparkplug host that decodes with pysparkplug, and holds each message to the rules of version 3.0.

A rule's name is the end of its id in the specification.
"""

import json
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import pysparkplug as psp
from paho.mqtt.client import MQTTMessage
from pysparkplug._protobuf import Payload

from .subscriber import Subscriber
from .wait import PATIENCE_SECONDS

REBIRTH = "Node Control/Rebirth"
Values = dict[str, Any]


@dataclass
class Battery:
    birth: psp.DBirth
    live: Values
    units: dict[str, str]
    past: Values = field(default_factory=dict)


@dataclass(frozen=True)
class Heard:
    kind: str
    device: str
    metrics: tuple[psp.Metric, ...]
    arrived: float
    declared: Collection[str]
    """The metrics that the device had at that time."""


@dataclass(frozen=True)
class Reading:
    """All of a battery's values after a message."""

    device: str
    milliseconds: int
    is_historical: bool
    values: Values


class Host(Subscriber):
    def __init__(self, port: int, group: str = "plant", node: str = "site", name: str = "scada") -> None:
        self.group, self.node, self.name = group, node, name
        self.heard: list[Heard] = []
        self.broken_rules: list[str] = []
        self.repeated_values = 0
        self.batteries: dict[str, Battery] = {}
        self.bd_seq: int | None = None
        self._seq = 0
        self._aliases: dict[int | None, tuple[str, str | None]] = {}
        super().__init__(port, f"spBv1.0/{group}/#", self._hear)

    def kinds(self) -> list[str]:
        return [heard.kind for heard in list(self.heard)]

    def history(self, device: str) -> list[Reading]:
        """What a historian shows, which merges live and historical metrics by their time."""
        messages = [it for it in list(self.heard) if it.device == device and it.metrics]
        values: Values = {}
        merged = []
        for message in sorted(messages, key=lambda it: it.metrics[0].timestamp or 0):
            first = message.metrics[0]
            kept = {name: value for name, value in values.items() if name in message.declared}
            values = kept | {str(it.name): it.value for it in message.metrics}
            merged.append(Reading(device, first.timestamp or 0, first.is_historical, values))
        return merged

    def say_state(self, is_online: bool, timestamp: int, name: str = "") -> None:
        state = json.dumps({"online": is_online, "timestamp": timestamp})
        sent = self.client.publish(f"spBv1.0/STATE/{name or self.name}", state, qos=1, retain=True)
        sent.wait_for_publish(PATIENCE_SECONDS)

    def command(self, name: str = REBIRTH, value: bool = True) -> None:
        now = psp.get_current_timestamp()
        command = psp.NCmd(now, (psp.Metric(now, name, psp.DataType.BOOLEAN, value=value),))
        self.client.publish(f"spBv1.0/{self.group}/NCMD/{self.node}", command.encode(include_dtypes=True))

    def _require(self, holds: object, rule: str) -> None:
        if not holds:
            self.broken_rules.append(f"{rule}, in message {len(self.heard)}")

    def _hear(self, message: MQTTMessage) -> None:
        topic = psp.Topic.from_str(message.topic)
        kind, device = str(topic.message_type), topic.device_id or ""
        if kind == "NCMD":
            return
        try:
            self._require(topic.edge_node_id == self.node, "dbirth-match-edge-node-topic")
            self._require(bool(device) == kind.startswith("D"), "device-id-associated-message-types")
            metrics = (
                self._hear_node_death(message) if kind == "NDEATH" else self._follow(kind, device, message)
            )
        except (KeyError, ValueError) as error:
            self._require(False, f"{kind} of {device} cannot be decoded by its birth: {error!r}")
            metrics = ()
        declared = self.batteries[device].live if device in self.batteries else {}
        self.heard.append(Heard(kind, device, metrics, time.monotonic(), declared))

    def _hear_node_death(self, message: MQTTMessage) -> tuple[psp.Metric, ...]:
        raw: Any = Payload.FromString(message.payload)
        self._require(len(raw.metrics) == 1 and not raw.HasField("seq"), "ndeath-payload, ndeath-seq")
        metric = psp.NDeath.decode(bytes(message.payload)).bd_seq_metric
        self._require((metric.name, metric.datatype) == ("bdSeq", psp.DataType.INT64), "will-message-bdSeq")
        if metric.value == self.bd_seq:
            self.bd_seq, self.batteries = None, {}
        return (metric,)

    def _follow(self, kind: str, device: str, message: MQTTMessage) -> tuple[psp.Metric, ...]:
        raw: Any = Payload.FromString(message.payload)
        self._require(message.qos == 0 and not message.retain, f"{kind.lower()}-mqtt")
        self._require(raw.HasField("timestamp") and raw.HasField("seq"), "sequence-num-always-included")
        self._require(all(it.HasField("timestamp") for it in raw.metrics), "name-birth-data-requirement")
        self._require(all(it.is_null == (not it.WhichOneof("value")) for it in raw.metrics), "birth-values")
        self._require(kind == "NBIRTH" or self.bd_seq is not None, "nbirth-wait")
        self._require(
            raw.seq == (0 if kind == "NBIRTH" else (self._seq + 1) % 256), "sequence-num-incrementing"
        )
        self._seq = raw.seq
        if kind == "NBIRTH":
            return self._hear_node_birth(message)
        if kind == "DBIRTH":
            return self._hear_birth(device, message, raw)
        if kind == "DDEATH":
            del self.batteries[device]
            return ()
        self._require(kind == "DDATA" and raw.metrics, "data-publish-dbirth-change")
        self._require(not any(it.HasField("name") for it in raw.metrics), "alias-data-cmd-requirement")
        self._require(not any(it.HasField("datatype") for it in raw.metrics), "metric-datatype-not-req")
        return self._hear_data(device, message)

    def _hear_node_birth(self, message: MQTTMessage) -> tuple[psp.Metric, ...]:
        metrics = psp.NBirth.decode(bytes(message.payload)).metrics
        bd_seq, rebirth = ({it.name: it for it in metrics}[name] for name in ("bdSeq", REBIRTH))
        self._require((bd_seq.datatype, bd_seq.alias) == (psp.DataType.INT64, None), "nbirth-payload-bdSeq")
        self._require(rebirth.datatype == psp.DataType.BOOLEAN and rebirth.value is False, "rebirth-value")
        self._require(rebirth.alias is None, "rebirth-name-aliases")
        assert isinstance(bd_seq.value, int)
        self.bd_seq, self.batteries, self._aliases = bd_seq.value, {}, {}
        return metrics

    def _hear_birth(self, device: str, message: MQTTMessage, raw: Any) -> tuple[psp.Metric, ...]:
        birth = psp.DBirth.decode(bytes(message.payload))
        names = {str(it.name).lower() for it in birth.metrics}
        self._require(len(names) == len(birth.metrics), "case-sensitivity-metric-names")
        for metric in birth.metrics:
            self._require(metric.alias is not None and not metric.is_historical, "alias-birth-requirement")
            owner = self._aliases.setdefault(metric.alias, (device, metric.name))
            self._require(owner == (device, metric.name), "alias-uniqueness")
        units = {}
        for each in raw.metrics:
            for key, value in zip(each.properties.keys, each.properties.values, strict=True):
                self._require((key, value.type) == ("engUnit", psp.DataType.STRING), "propertyvalue-type-req")
                units[each.name] = value.string_value
        live = {str(it.name): it.value for it in birth.metrics}
        self.batteries[device] = Battery(birth, live, units)
        return birth.metrics

    def _hear_data(self, device: str, message: MQTTMessage) -> tuple[psp.Metric, ...]:
        battery = self.batteries[device]
        metrics = psp.DData.decode(bytes(message.payload), birth=battery.birth).metrics
        is_historical = metrics[0].is_historical
        values, changes = (
            battery.past if is_historical else battery.live,
            {str(it.name): it.value for it in metrics},
        )
        self.repeated_values += len(changes.items() & values.items())
        values.update(changes)
        return metrics


def differences(values: Values, state: Values) -> list[str]:
    """The metrics whose values are not those of the model's JSON."""
    expected = {
        key: value
        for key, value in state.items()
        if not key.startswith(("cell_voltages", "cell_temperatures"))
    }
    for array, name in ("cell_voltages_v", "voltage_v"), ("cell_temperatures_c", "temperature_c"):
        expected |= {f"cells/{cell:03}/{name}": value for cell, value in enumerate(state.get(array, []), 1)}
    for key in "battery", "time", "seq", "online", "port", "unit_id", "age_s", "stale_after_s", "events":
        expected.pop(key, None)

    def agrees(name: str) -> bool:
        value, wanted = values.get(name), expected.get(name)
        kind, _, code = name.partition("/")
        if kind in ("alarm", "finding") and f"{kind}s" in state:
            wanted = any(each["code"] == code for each in state[f"{kind}s"])
        if isinstance(value, float) and wanted is not None:
            return bool(abs(value - wanted) <= abs(wanted) * 1e-7)
        return bool(wanted == (json.loads(value) if isinstance(wanted, list) and value else value))

    return sorted(name for name in values.keys() | expected.keys() if not agrees(name))
