"""The brokers, and a client that keeps all it hears."""

import json
import os
import threading
from collections.abc import Callable
from typing import Any

import pytest
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from .workshop import PATIENCE_SECONDS, Workshop, free_port, wait_for

SITE = "cellbridge/site"
Json = dict[str, Any]
on_each_broker = pytest.mark.parametrize("broker", ["mosquitto", "nats"], indirect=True)


class Broker:
    """`port` is open to all. `guarded_port` has the given settings, and is there only if there are any."""

    def __init__(
        self, workshop: Workshop, guard: str = "", is_persistent: bool = False, settings: str = ""
    ) -> None:
        self.workshop, self.port, self.guarded_port = workshop, free_port(), free_port()
        self.config = workshop.folder / f"mosquitto-{self.port}.conf"
        lines = ["per_listener_settings true", settings]
        if os.geteuid() == 0:
            # It would change to a user who cannot read the test's folder.
            lines.append("user root")
        if is_persistent:
            lines += ["persistence true", f"persistence_location {workshop.folder}/"]
        if guard:
            lines += [f"listener {self.guarded_port} 127.0.0.1", guard]
        lines += [f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        self.config.write_text("\n".join(lines) + "\n")
        self.start()

    @property
    def url(self) -> str:
        return f"mqtt://127.0.0.1:{self.port}"

    def start(self) -> None:
        self.process = self.workshop.start("mosquitto", "-c", self.config)
        self.process.await_port(self.port)

    def stop(self) -> None:
        self.process.terminate()

    def watch(self, session: str = "") -> "Watcher":
        """With a session name, the broker keeps its messages while it is away."""
        watcher = Watcher(self.port, session)
        self.workshop.callback(watcher.close)
        return watcher


class Nats(Broker):
    """A second broker, which only has MQTT 3.1.1."""

    def __init__(self, workshop: Workshop) -> None:
        self.workshop, self.port = workshop, free_port()
        self.config = workshop.folder / f"nats-{self.port}.conf"
        self.config.write_text(
            f'server_name: test\nlisten: "127.0.0.1:{free_port()}"\n'
            f'jetstream {{ store_dir: "{workshop.folder}" }}\nmqtt {{ listen: "127.0.0.1:{self.port}" }}\n'
        )
        self.start()

    def start(self) -> None:
        self.process = self.workshop.start("nats-server", "-c", self.config)
        self.process.await_port(self.port)


class Watcher:
    def __init__(self, port: int, session: str) -> None:
        self.heard: list[MQTTMessage] = []
        subscribed = threading.Event()
        self.client = Client(CallbackAPIVersion.VERSION2, session, clean_session=not session)
        self.client.on_message = lambda _client, _data, message: self.heard.append(message)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.reconnect_delay_set(1, 1)
        self.client.connect("127.0.0.1", port)
        self.client.subscribe("#", qos=1)
        self.client.loop_start()
        wait_for("the subscription", subscribed.is_set)

    def close(self) -> None:
        self.client.disconnect()
        self.client.loop_stop()

    def on(self, topic: str) -> list[MQTTMessage]:
        return [message for message in list(self.heard) if message.topic == topic]

    def texts(self, topic: str) -> list[str]:
        """Here and below, a topic is under the site's."""
        return [message.payload.decode() for message in self.on(f"{SITE}/{topic}")]

    def objects(self, topic: str) -> list[Json]:
        return [json.loads(text) for text in self.texts(topic)]

    def await_text(self, topic: str, text: str) -> None:
        wait_for(f"{text} on {topic}", lambda: self.texts(topic)[-1:] == [text])

    def await_object(self, topic: str, fits: Callable[[Json], object] = bool) -> Json:
        """The latest message that fits."""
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
