"""Each workload measures one thing and returns its table."""

from collections.abc import Callable

from ..report import Table
from ..settings import Settings
from . import archive, modbus_tcp, omara, polling, replay, saturation, volume, wire

WORKLOADS: dict[str, Callable[[Settings], Table]] = {
    "polling": polling.compare_with_script,
    "scaling": polling.scaling,
    "wire": wire.run,
    "modbus-tcp": modbus_tcp.run,
    "saturation": saturation.run,
    "replay": replay.run,
    "omara": omara.run,
    "volume": volume.run,
    "archive": archive.queries,
    "archive-writes": archive.writes,
}
# It takes over half an hour, so it runs only when it is named.
ONLY_BY_NAME = {"archive-writes"}
