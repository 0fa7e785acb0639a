"""Reads of 100 registers over Modbus TCP, beside libmodbus and the loopback limit."""

import os
from collections import defaultdict
from dataclasses import dataclass

from rig.workshop import Process, free_port

from ..gateway import Gateway, tower_ports
from ..report import Figure, Table, at_least, at_most, times
from ..settings import Settings
from ..testbed import Testbed

PACKS = 12
CLIENTS = (1, 16)
SERVERS = ("cellbridge", "libmodbus_server", "responder")
# Without pinning, a single client and its server share a core in some trials and not in others.
# The rates of those two cases differ several-fold.
LOAD_CPU, SERVER_CPU = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Throughput:
    requests_per_s: float
    p99_us: float


def start_load(testbed: Testbed, port: int, clients: int, seconds: float, cpu: int | None = None) -> Process:
    return testbed.program("load", port, clients, PACKS, round(seconds * 1000), cpu=cpu)


def finish_load(load: Process, seconds: float) -> Throughput:
    requests_per_s, p99_ns = map(float, load.finish(seconds + 10)[0].split())
    return Throughput(requests_per_s, p99_ns / 1000)


def start_server(testbed: Testbed, server: str) -> int:
    if server == "cellbridge":
        gateway = Gateway(testbed, testbed.broker(), tower_ports(testbed.packs(PACKS)), SERVER_CPU)
        gateway.await_all_online(PACKS)
        return gateway.modbus_port
    port = free_port()
    testbed.program(server, port, cpu=SERVER_CPU)
    return port


def run(settings: Settings) -> Table:
    seconds = max(settings.seconds / 6, 1)
    trials: dict[tuple[str, int], list[Throughput]] = defaultdict(list)
    for _ in range(settings.repeats):
        for server in SERVERS:
            with Testbed() as testbed:
                port = start_server(testbed, server)
                for clients in CLIENTS:
                    load = start_load(testbed, port, clients, seconds, LOAD_CPU)
                    trials[server, clients].append(finish_load(load, seconds))

    columns = ["cellbridge", "libmodbus", "loopback limit", "ratio to libmodbus"]
    table = Table("Modbus TCP, 100 registers a request", columns)
    for clients in CLIENTS:
        who = "1 client" if clients == 1 else f"{clients} clients"
        rates = [Figure(trial.requests_per_s for trial in trials[server, clients]) for server in SERVERS]
        ratio = rates[0] / rates[1]
        table.add(f"{who}, requests a second", *rates, times(ratio), target=at_least(ratio, 1, "×"))
        delays = [Figure(trial.p99_us for trial in trials[server, clients]) for server in SERVERS]
        ratio = delays[0] / delays[1]
        table.add(f"{who}, p99, µs", *delays, times(ratio), target=at_most(ratio, 1, "×"))
    return table
