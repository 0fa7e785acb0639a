"""The parts of MQTT's wire format that a proxy needs."""

import socket
from collections.abc import Iterator
from typing import NamedTuple

PUBLISH = 3


class Packet(NamedTuple):
    header: bytes
    """The fixed header, with the remaining length."""
    body: bytes

    @property
    def kind(self) -> int:
        return self.header[0] >> 4

    def __bytes__(self) -> bytes:
        return self.header + self.body

    def puback(self, reason_code: int) -> bytes:
        """The MQTT 5 answer to this packet, which must be a PUBLISH at QoS 1."""
        id_at = 2 + int.from_bytes(self.body[:2], "big")
        return b"\x40\x03" + self.body[id_at : id_at + 2] + bytes([reason_code])


def take_packet(buffer: bytearray) -> Packet | None:
    """Removes the first packet from the buffer and returns it. Returns None if it is still incomplete."""
    end = next((index + 1 for index in range(1, len(buffer)) if buffer[index] < 0x80), None)
    if end is None:
        return None
    length = sum((digit & 0x7F) << 7 * place for place, digit in enumerate(buffer[1:end]))
    if len(buffer) < end + length:
        return None
    packet = Packet(bytes(buffer[:end]), bytes(buffer[end : end + length]))
    del buffer[: end + length]
    return packet


def read_packets(source: socket.socket) -> Iterator[Packet]:
    """Yields each packet until the connection closes."""
    buffer = bytearray()
    while data := source.recv(65536):
        buffer += data
        while packet := take_packet(buffer):
            yield packet
