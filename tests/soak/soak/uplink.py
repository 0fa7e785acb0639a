"""A loopback proxy between the gateway and the broker, which can cut, delay or refuse."""

import contextlib
import enum
import select
import socket
import struct
import threading
import time
from collections import deque
from dataclasses import dataclass, field

PUBLISH = 3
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


def take_packet(stream: bytearray) -> tuple[bytes, bytes] | None:
    """The fixed header and the body of the next MQTT packet, once it is whole."""
    end = next((index + 1 for index in range(1, len(stream)) if stream[index] < 0x80), None)
    if end is None:
        return None
    length = sum((digit & 0x7F) << 7 * place for place, digit in enumerate(stream[1:end]))
    if len(stream) < end + length:
        return None
    header, body = bytes(stream[:end]), bytes(stream[end : end + length])
    del stream[: end + length]
    return header, body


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


class Uplink:
    def __init__(self, broker_port: int) -> None:
        self.broker_port = broker_port
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self.listener.getsockname()[1]
        self.cut: Cut | None = None
        self.passed_at: deque[float] = deque([0.0], QUOTA_PER_SECOND)
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            gateway, _ = self.listener.accept()
            broker = socket.create_connection(("127.0.0.1", self.broker_port))
            connection = Connection(gateway, broker, None)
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
                    connection.cut = connection.cut or (self.cut if self.cut in LOSSY else None)
                    if connection.cut is None:
                        (connection.from_gateway if source is gateway else connection.from_broker).extend(
                            data
                        )
                    elif connection.cut is Cut.ONE_WAY and source is gateway:
                        with contextlib.suppress(ConnectionError):
                            broker.sendall(connection.from_gateway + data)
                        connection.from_gateway.clear()
                if connection.cut is None:
                    self.pass_on(connection)

    def pass_on(self, connection: Connection) -> None:
        now = time.monotonic()
        due = now + (LATE_SECONDS if self.cut is Cut.SLOW else 0)
        while packet := take_packet(connection.from_gateway):
            header, body = packet
            if header[0] >> 4 == PUBLISH and (code := self.refusal(now)):
                id_at = 2 + int.from_bytes(body[:2], "big")
                connection.answers.append((due, b"\x40\x03" + body[id_at : id_at + 2] + bytes([code])))
            else:
                connection.broker.sendall(header + body)
        while packet := take_packet(connection.from_broker):
            connection.answers.append((due, b"".join(packet)))
        while connection.answers and connection.answers[0][0] <= now:
            connection.gateway.sendall(connection.answers.popleft()[1])

    def refusal(self, now: float) -> int | None:
        """The reason code for a message that comes now, if it is refused."""
        if self.cut is Cut.REFUSAL:
            return NOT_AUTHORIZED
        if self.cut is Cut.QUOTA and now < self.passed_at[0] + 1:
            return QUOTA_EXCEEDED
        self.passed_at.append(now)
        return None
