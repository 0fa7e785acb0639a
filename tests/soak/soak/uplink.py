"""A proxy between the gateway and the broker, which can cut the link, delay answers or refuse messages."""

import contextlib
import enum
import select
import socket
import struct
import time
from collections import deque
from dataclasses import dataclass, field

from rig.packets import PUBLISH, take_packet
from rig.proxy import Proxy, in_background
from rig.workshop import Workshop

NOT_AUTHORIZED, QUOTA_EXCEEDED = 0x87, 0x97
QUOTA_PER_SECOND = 30
LATE_SECONDS = 3


class Cut(enum.Enum):
    RESET = "reset"
    BLACK_HOLE = "black hole"
    ONE_WAY = "acknowledgements lost"
    SLOW = "acknowledgements late"
    REFUSAL = "refusal"
    QUOTA = "quota"


LOSSY = (Cut.BLACK_HOLE, Cut.ONE_WAY)


@dataclass
class Connection:
    gateway: socket.socket
    broker: socket.socket
    cut: Cut | None
    """A connection that has lost bytes stays cut, as behind a NAT that has forgotten it."""
    from_gateway: bytearray = field(default_factory=bytearray)
    from_broker: bytearray = field(default_factory=bytearray)
    answers: deque[tuple[float, bytes]] = field(default_factory=deque)
    """The packets for the gateway, each with the time at which it is due."""


class Uplink(Proxy):
    def __init__(self, workshop: Workshop, broker_port: int) -> None:
        self.cut: Cut | None = None
        self.passed_at: deque[float] = deque([0.0], QUOTA_PER_SECOND)
        super().__init__(workshop, broker_port)

    def join(self, client: socket.socket, broker: socket.socket) -> None:
        in_background(lambda: self.relay(Connection(client, broker, None)))

    def relay(self, connection: Connection) -> None:
        gateway, broker = connection.gateway, connection.broker
        with gateway, broker, contextlib.suppress(ConnectionError):
            for end in (gateway, broker):
                # With a linger time of 0, closing the socket sends a TCP reset.
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            while self.cut is not Cut.RESET:
                # During a cut, the gateway must not learn that the broker has closed the connection.
                ends = [gateway] if connection.cut else [gateway, broker]
                ready, _, _ = select.select(ends, [], [], 0.1)
                for source in ready:
                    if not (data := source.recv(65536)):
                        return
                    connection.cut = connection.cut or (self.cut if self.cut in LOSSY else None)
                    if connection.cut is None:
                        buffer = connection.from_gateway if source is gateway else connection.from_broker
                        buffer.extend(data)
                    elif connection.cut is Cut.ONE_WAY and source is gateway:
                        with contextlib.suppress(ConnectionError):
                            broker.sendall(connection.from_gateway + data)
                        connection.from_gateway.clear()
                if connection.cut is None:
                    self.forward(connection)

    def forward(self, connection: Connection) -> None:
        now = time.monotonic()
        due = now + (LATE_SECONDS if self.cut is Cut.SLOW else 0)
        while packet := take_packet(connection.from_gateway):
            if packet.kind == PUBLISH and (code := self.refusal(now)):
                connection.answers.append((due, packet.puback(code)))
            else:
                connection.broker.sendall(bytes(packet))
        while packet := take_packet(connection.from_broker):
            connection.answers.append((due, bytes(packet)))
        while connection.answers and connection.answers[0][0] <= now:
            connection.gateway.sendall(connection.answers.popleft()[1])

    def refusal(self, now: float) -> int | None:
        """Returns the reason code to refuse a message with at this time, or None to accept it."""
        if self.cut is Cut.REFUSAL:
            return NOT_AUTHORIZED
        if self.cut is Cut.QUOTA and now < self.passed_at[0] + 1:
            return QUOTA_EXCEEDED
        self.passed_at.append(now)
        return None
