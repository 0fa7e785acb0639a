"""Proxies that imitate a slow link, or the limits of a hosted broker."""

import contextlib
import queue
import socket
import time
from collections.abc import Callable

from .packets import PUBLISH, read_packets
from .proxy import Proxy, hang_up, in_background
from .workshop import Workshop

__all__ = ["HANG_UP", "IGNORE", "PUBLISH", "Gatekeeper", "SlowLink", "Verdict", "quota"]

SEGMENT_BYTES = 500


class SlowLink(Proxy):
    """Delays both directions and limits their speed. Its queue has no bound, like a cellular modem's."""

    def __init__(
        self, workshop: Workshop, target: int, round_trip: Callable[[], float], bits_per_second: float = 1e9
    ) -> None:
        self.round_trip, self.bits_per_second = round_trip, bits_per_second
        super().__init__(workshop, target)

    def join(self, client: socket.socket, broker: socket.socket) -> None:
        self.carry(client, broker)
        self.carry(broker, client)

    def carry(self, source: socket.socket, sink: socket.socket) -> None:
        in_transit: queue.Queue[tuple[float, bytes]] = queue.Queue()

        def send() -> None:
            free_at = 0.0
            with contextlib.suppress(OSError):
                while segment := source.recv(SEGMENT_BYTES):
                    free_at = max(free_at, time.monotonic()) + 8 * len(segment) / self.bits_per_second
                    in_transit.put((free_at + self.round_trip() / 2, segment))
            in_transit.put((free_at, b""))

        def arrive() -> None:
            while True:
                arrives_at, segment = in_transit.get()
                time.sleep(max(0, arrives_at - time.monotonic()))
                if not segment:
                    return hang_up(source, sink)
                sink.sendall(segment)

        in_background(send)
        in_background(arrive)


HANG_UP, IGNORE = "hang up", "ignore"
Verdict = int | str | None


class Gatekeeper(Proxy):
    """Filters the client's packets.

    `judge` gets each packet's type and body. It returns None to forward the packet, a reason code to refuse
    a PUBLISH, HANG_UP to close the connection, or IGNORE to drop the packet.
    """

    def __init__(self, workshop: Workshop, target: int, judge: Callable[[int, bytes], Verdict]) -> None:
        self.judge = judge
        super().__init__(workshop, target)

    def join(self, client: socket.socket, broker: socket.socket) -> None:
        def up() -> None:
            try:
                for packet in read_packets(client):
                    verdict = self.judge(packet.kind, packet.body)
                    if verdict is None:
                        broker.sendall(bytes(packet))
                    elif verdict == HANG_UP:
                        return
                    elif isinstance(verdict, int):
                        client.sendall(packet.puback(verdict))
            finally:
                hang_up(client, broker)

        def down() -> None:
            for packet in read_packets(broker):
                client.sendall(bytes(packet))
            hang_up(client)

        in_background(up)
        in_background(down)


def quota(per_second: int, verdict: Verdict) -> Callable[[int, bytes], Verdict]:
    """Makes a Gatekeeper's `judge` that returns `verdict` for each PUBLISH above the quota."""
    counts: dict[int, int] = {}

    def judge(kind: int, _body: bytes) -> Verdict:
        second = int(time.monotonic())
        counts[second] = counts.get(second, 0) + (kind == PUBLISH)
        return verdict if kind == PUBLISH and counts[second] > per_second else None

    return judge
