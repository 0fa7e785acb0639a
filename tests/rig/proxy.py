"""The base of the TCP proxies that tests put between a gateway and its broker."""

import contextlib
import socket
import threading
from collections.abc import Callable

from .workshop import Workshop


def in_background(work: Callable[[], None]) -> None:
    def until_closed() -> None:
        with contextlib.suppress(OSError):
            work()

    threading.Thread(target=until_closed, daemon=True).start()


def hang_up(*ends: socket.socket) -> None:
    for end in ends:
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)


class Proxy:
    """Opens a connection to the loopback port `target` for each client. A subclass relays the bytes."""

    def __init__(self, workshop: Workshop, target: int) -> None:
        self.listener, self.target = socket.create_server(("127.0.0.1", 0)), target
        self.port: int = self.listener.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.ends = [self.listener]
        workshop.callback(lambda: hang_up(*self.ends))
        in_background(self.accept)

    def accept(self) -> None:
        while True:
            client = self.listener.accept()[0]
            broker = socket.create_connection(("127.0.0.1", self.target))
            for end in (client, broker):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.ends += [client, broker]
            self.join(client, broker)

    def join(self, client: socket.socket, broker: socket.socket) -> None:
        """Starts relaying between the two sockets. It must not block."""
        raise NotImplementedError
