"""A loopback proxy between the gateway and the broker, which can be cut."""

import contextlib
import enum
import select
import socket
import struct
import threading
from dataclasses import dataclass


class Cut(enum.Enum):
    RESET = "reset"
    BLACK_HOLE = "black hole"
    ONE_WAY = "acknowledgements lost"


@dataclass
class Connection:
    gateway: socket.socket
    broker: socket.socket
    cut: Cut | None
    """A connection that has lost bytes stays cut, as behind a NAT that has forgotten it."""


class Uplink:
    def __init__(self, broker_port: int) -> None:
        self.broker_port = broker_port
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self.listener.getsockname()[1]
        self.cut: Cut | None = None
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            gateway, _ = self.listener.accept()
            broker = socket.create_connection(("127.0.0.1", self.broker_port))
            connection = Connection(gateway, broker, self.cut)
            threading.Thread(target=self.relay, args=[connection], daemon=True).start()

    def relay(self, connection: Connection) -> None:
        gateway, broker = connection.gateway, connection.broker
        with gateway, broker, contextlib.suppress(ConnectionError):
            for end in (gateway, broker):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                # Closing then sends a reset.
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            while self.cut is not Cut.RESET:
                # Behind a cut, the gateway must not even learn that the broker has hung up.
                ends = [gateway] if connection.cut else [gateway, broker]
                ready, _, _ = select.select(ends, [], [], 0.1)
                for source in ready:
                    if not (data := source.recv(65536)):
                        return
                    connection.cut = connection.cut or self.cut
                    if connection.cut is None:
                        (broker if source is gateway else gateway).sendall(data)
                    elif connection.cut is Cut.ONE_WAY and source is gateway:
                        with contextlib.suppress(ConnectionError):
                            broker.sendall(data)
