"""An MQTT subscriber on a thread of its own."""

import threading
from collections.abc import Callable

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from .wait import wait_for


class Subscriber:
    """Subscribes at QoS 1. With a session name, the broker keeps its messages while it is disconnected."""

    def __init__(
        self, port: int, topic: str, on_message: Callable[[MQTTMessage], None], session: str = ""
    ) -> None:
        subscribed = threading.Event()
        self.client = Client(CallbackAPIVersion.VERSION2, session, clean_session=not session)
        self.client.on_message = lambda _client, _data, message: on_message(message)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.reconnect_delay_set(1, 1)
        self.client.connect("127.0.0.1", port)
        self.client.subscribe(topic, qos=1)
        self.client.loop_start()
        wait_for("the subscription", subscribed.is_set)

    def close(self) -> None:
        self.client.disconnect()
        self.client.loop_stop()
