"""What may stand between a gateway and its broker: a slow link, or a hosted broker's rules."""

import contextlib
import queue
import socket
import threading
import time
from collections.abc import Callable, Iterator

from .workshop import Workshop

PUBLISH = 3
SEGMENT_BYTES = 500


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
    """Passes each connection on to a port on loopback."""

    def __init__(self, workshop: Workshop, target: int) -> None:
        self.listener, self.target = socket.create_server(("127.0.0.1", 0)), target
        self.url = f"mqtt://127.0.0.1:{self.listener.getsockname()[1]}"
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
        raise NotImplementedError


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
        on_the_way: queue.Queue[tuple[float, bytes]] = queue.Queue()

        def send() -> None:
            free_at = 0.0
            with contextlib.suppress(OSError):
                while segment := source.recv(SEGMENT_BYTES):
                    free_at = max(free_at, time.monotonic()) + 8 * len(segment) / self.bits_per_second
                    on_the_way.put((free_at + self.round_trip() / 2, segment))
            on_the_way.put((free_at, b""))

        def arrive() -> None:
            while True:
                arrives_at, segment = on_the_way.get()
                time.sleep(max(0, arrives_at - time.monotonic()))
                if not segment:
                    return hang_up(source, sink)
                sink.sendall(segment)

        in_background(send)
        in_background(arrive)


def packets(source: socket.socket) -> Iterator[tuple[bytes, bytes]]:
    """Each MQTT packet's fixed header and body."""
    stream = source.makefile("rb")
    while len(header := stream.read(2)) == 2:
        while header[-1] & 0x80:
            header += stream.read(1) or b"\0"
        length = sum((digit & 0x7F) << 7 * place for place, digit in enumerate(header[1:]))
        yield header, stream.read(length)


HANG_UP, IGNORE = "hang up", "ignore"
Verdict = int | str | None


class Gatekeeper(Proxy):
    """`judge` sees each packet's type and body. It returns None to pass it on, a reason code to refuse a
    message with, HANG_UP or IGNORE."""

    def __init__(self, workshop: Workshop, target: int, judge: Callable[[int, bytes], Verdict]) -> None:
        self.judge = judge
        super().__init__(workshop, target)

    def join(self, client: socket.socket, broker: socket.socket) -> None:
        def up() -> None:
            try:
                for header, body in packets(client):
                    verdict = self.judge(header[0] >> 4, body)
                    if verdict is None:
                        broker.sendall(header + body)
                    elif verdict == HANG_UP:
                        return
                    elif isinstance(verdict, int):
                        id_at = 2 + int.from_bytes(body[:2], "big")
                        client.sendall(b"\x40\x03" + body[id_at : id_at + 2] + bytes([verdict]))
            finally:
                hang_up(client, broker)

        def down() -> None:
            for header, body in packets(broker):
                client.sendall(header + body)
            hang_up(client)

        in_background(up)
        in_background(down)


def quota(per_second: int, verdict: Verdict) -> Callable[[int, bytes], Verdict]:
    """A judge that gives this verdict on each message above the quota."""
    counts: dict[int, int] = {}

    def judge(kind: int, _body: bytes) -> Verdict:
        second = int(time.monotonic())
        counts[second] = counts.get(second, 0) + (kind == PUBLISH)
        return verdict if kind == PUBLISH and counts[second] > per_second else None

    return judge
