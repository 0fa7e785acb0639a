"""The lines of the site, and the gateway's config for them."""

from dataclasses import dataclass

from rig.config import battery, feed, mqtt, port, table


@dataclass(frozen=True)
class Line:
    name: str
    device: str
    role: str = "master"
    options: str = ""
    """Extra arguments for `cellbridge simulate`."""
    is_tcp: bool = False
    dead_channel: int = 0
    """A channel that must never give a reading."""
    values_stale_after: int = 0
    """Seconds, for a BMS that does not write its values in every round."""

    @property
    def profile(self) -> str:
        return "pcs" if self.device == "bms" else self.device

    @property
    def stale_after(self) -> int:
        """Seconds. An OMARA poll is eight requests, half a second apart."""
        return 15 if self.profile == "omara" else 5

    @property
    def batteries(self) -> dict[str, int]:
        """The channel of each battery, by name."""
        channels = {"omara": 2, "pcs": 4}.get(self.profile, 1)
        return {f"{self.name}-{channel}": channel for channel in range(1, channels + 1)}


LINES = [
    Line("slot-a", "tower", options="--swap-every 12s"),
    Line("slot-b", "tower", options="--swap-every 19s"),
    Line("slot-c", "tower", options="--swap-every 31s"),
    Line("slot-d", "tower", options="--swap-every 47s"),
    Line("slot-echo", "tower", options="--swap-every 23s --echo"),
    Line("slot-tcp", "tower", options="--swap-every 29s", is_tcp=True),
    Line("slot-tap", "tower", "listen", "--swap-every 17s --with-master"),
    # With 8 blocks, all measurement responses have the same length.
    # With 16, the block arrays have the same length as the settings.
    Line("string-a", "omara", options="--blocks 16,16"),
    Line("string-b", "omara", options="--blocks 8,8 --omara-crc"),
    Line("string-tap", "omara", "listen", "--blocks 12,12 --with-master"),
    Line("rack-polled", "pcs"),
    Line("rack-written", "bms", "slave", "--echo"),
    Line("slot-deaf", "tower", options="--swap-every 53s --deaf-for 40ms --stray-byte"),
    Line("slot-mixed", "tower", options="--swap-every 41s --id-refusal exception --refusal silence"),
    Line("slot-hung", "tower", options="--swap-every 0s --broken-sensor --mute-after 50s", is_tcp=True),
    Line("string-half", "omara", options="--blocks 8,8 --broken-sensor --dead-channel 2", dead_channel=2),
    Line(
        "string-shared",
        "omara",
        options="--blocks 8,8 --second-client 930ms --second-client-stays 25s",
        is_tcp=True,
    ),
    Line("rack-cached", "bms", "listen", "--server-cache --mute-after 20s", is_tcp=True),
    Line("rack-heartbeat", "bms", "slave", "--whole-blocks-every 12", values_stale_after=6),
    Line("shelf", "pace"),
]
# A battery that reloads add and remove. Its readings are not checked.
VISITOR = "visitor"
SPARKPLUG_GROUP, PRIMARY_HOST = "plant", "scada"
# A PCS, and the battery that it is fed from.
PCS = Line("inverter", "pcs")
FED_BATTERY, MIN_SOC, MAX_SOC = "slot-d-1", 30, 85


def battery_table(line: Line, name: str, channel: int, poll_interval: str) -> str:
    durations = {"stale_after": f"{line.stale_after}s"}
    if line.values_stale_after:
        durations["values_stale_after"] = f"{line.values_stale_after}s"
    if line.role == "master":
        durations["poll_interval"] = poll_interval
    return battery(name, line.profile, channel=channel, **durations)


def port_table(line: Line, path: str, poll_interval: str) -> str:
    if line is PCS:
        soc_limits = {"min_soc_percent": MIN_SOC, "max_soc_percent": MAX_SOC}
        children = [feed(FED_BATTERY, max_charge_a=20, max_discharge_a=40, **soc_limits)]
    else:
        children = [
            battery_table(line, name, channel, poll_interval) for name, channel in line.batteries.items()
        ]
    return port(path, *children, role=line.role)


def ports(paths: dict[Line, str], poll_interval: str) -> str:
    return "".join(port_table(line, path, poll_interval) for line, path in paths.items())


def outputs(broker_url: str, sparkplug_url: str, keep_alive: str) -> str:
    node = {"group": SPARKPLUG_GROUP, "primary_host": PRIMARY_HOST, "url": sparkplug_url}
    return (
        table("[gateway]", name="soak")
        + mqtt(broker_url, keep_alive=keep_alive)
        + table("[sparkplug]", keep_alive=keep_alive, **node)
        + table("[archive]")
    )
