"""An MQTT client that keeps every message it receives, and sends commands."""

import json
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import MQTTMessage

from .subscriber import Subscriber
from .wait import PATIENCE_SECONDS, wait_for

SITE = "cellbridge/site"
Json = dict[str, Any]


class Watcher(Subscriber):
    """`on` and `publish` take a full topic. The other methods take a topic below SITE."""

    def __init__(self, port: int, session: str) -> None:
        self.heard: list[MQTTMessage] = []
        super().__init__(port, "#", self.heard.append, session)

    def on(self, topic: str) -> list[MQTTMessage]:
        return [message for message in list(self.heard) if message.topic == topic]

    def texts(self, topic: str) -> list[str]:
        return [message.payload.decode() for message in self.on(f"{SITE}/{topic}")]

    def objects(self, topic: str) -> list[Json]:
        return [json.loads(text) for text in self.texts(topic)]

    def await_text(self, topic: str, text: str) -> None:
        wait_for(f"{text} on {topic}", lambda: self.texts(topic)[-1:] == [text])

    def await_object(self, topic: str, fits: Callable[[Json], object] = bool) -> Json:
        """Waits for a message that `fits` accepts, and returns the latest such message."""
        return wait_for(topic, lambda: next(filter(fits, reversed(self.objects(topic))), None))

    def await_more(self, topic: str, count: int = 1) -> None:
        goal = len(self.texts(topic)) + count
        wait_for(f"more on {topic}", lambda: len(self.texts(topic)) >= goal)

    def publish(self, full_topic: str, payload: str, retain: bool = False) -> None:
        self.client.publish(full_topic, payload, qos=1, retain=retain).wait_for_publish(PATIENCE_SECONDS)

    def send(self, battery: str, command: Json, retain: bool = False) -> None:
        self.publish(f"{SITE}/{battery}/command", json.dumps(command), retain)

    def reply_to(self, battery: str, command: Json) -> Json:
        return self.await_object(f"{battery}/reply", lambda reply: reply["id"] == command["id"])

    def ask(self, battery: str, command: Json) -> Json:
        self.send(battery, command)
        return self.reply_to(battery, command)
