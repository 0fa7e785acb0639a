"""Writes an outbox file of format 1 without the gateway's code, and starts gateways with such a file."""

import json
import sqlite3
from collections.abc import Iterable
from contextlib import closing

from .gateway import Gateway, battery, port
from .watcher import Json, Watcher
from .workshop import Workshop

FORMAT_1 = """
PRAGMA auto_vacuum = FULL; PRAGMA application_id = 1128419160; PRAGMA user_version = 1;
CREATE TABLE events (id INTEGER PRIMARY KEY, battery TEXT NOT NULL, payload TEXT NOT NULL);
CREATE TABLE readings (id INTEGER PRIMARY KEY, battery TEXT NOT NULL, payload TEXT NOT NULL);
"""


def stored(count: int) -> list[Json]:
    """Readings of a battery called `old`, each about as long as a pack's."""
    return [
        {"battery": "old", "time": "2026-06-01T08:00:00.000Z", "seq": seq, "cell_voltages_v": [3.301] * 95}
        for seq in range(1, count + 1)
    ]


def write_outbox(workshop: Workshop, messages: Iterable[Json]) -> None:
    """Stores each message that has a `type` as an event, and the others as readings."""
    (workshop.folder / "stored").mkdir()
    with closing(sqlite3.connect(workshop.folder / "stored/outbox-site.sqlite")) as file, file:
        file.executescript(FORMAT_1)
        for number, message in enumerate(messages, 1):
            row = (number, message["battery"], json.dumps(message, separators=(",", ":")))
            file.execute(f"INSERT INTO {'events' if 'type' in message else 'readings'} VALUES (?, ?, ?)", row)


def pack(workshop: Workshop, name: str = "pack", poll_interval: str = "200ms") -> str:
    line = workshop.simulate("tower", "--instant", "--swap-every", "0s", "--revision", "2.0")
    return port(line, battery(name, "tower", poll_interval=poll_interval))


def with_backlog(workshop: Workshop, messages: Iterable[Json], *tables: str) -> Gateway:
    write_outbox(workshop, messages)
    return Gateway(workshop, *tables, data_dir="stored")


def seqs(watcher: Watcher, *topics: str) -> list[int]:
    return [message["seq"] for topic in topics for message in watcher.objects(topic)]


def has_all_readings(watcher: Watcher, count: int, name: str = "pack") -> bool:
    return set(seqs(watcher, f"{name}/state", f"{name}/history")) >= set(range(1, count + 1))
