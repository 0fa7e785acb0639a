"""The twelve lines of the site, and the gateway's config for them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Line:
    name: str
    device: str
    role: str = "master"
    switches: str = ""
    """For `cellbridge simulate`."""
    is_tcp: bool = False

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
        channels = {"tower": 1, "omara": 2, "pcs": 4}[self.profile]
        return {f"{self.name}-{channel}": channel for channel in range(1, channels + 1)}


LINES = [
    Line("slot-a", "tower", switches="--swap-every 12s"),
    Line("slot-b", "tower", switches="--swap-every 19s"),
    Line("slot-c", "tower", switches="--swap-every 31s"),
    Line("slot-d", "tower", switches="--swap-every 47s"),
    Line("slot-echo", "tower", switches="--swap-every 23s --echo"),
    Line("slot-tcp", "tower", switches="--swap-every 29s", is_tcp=True),
    Line("slot-tap", "tower", "listen", "--swap-every 17s --with-master"),
    # With 8 blocks every measurement's answer has one shape, and with 16 the settings' answer joins them.
    Line("string-a", "omara", switches="--blocks 16,16"),
    Line("string-b", "omara", switches="--blocks 8,8 --omara-crc"),
    Line("string-tap", "omara", "listen", "--blocks 12,12 --with-master"),
    Line("rack-polled", "pcs"),
    Line("rack-written", "bms", "slave", "--echo"),
]


def config(paths: dict[Line, str], broker_port: int, http_port: int) -> str:
    text = f"""[gateway]
name = "soak"

[mqtt]
url = "mqtt://127.0.0.1:{broker_port}"
keep_alive = "5s"

[http]
listen = "127.0.0.1:{http_port}"
"""
    for line, path in paths.items():
        text += f'\n[[port]]\npath = "{path}"\nrole = "{line.role}"\n'
        for name, channel in line.batteries.items():
            text += f'\n[[port.battery]]\nname = "{name}"\nprofile = "{line.profile}"\nchannel = {channel}\n'
            text += f'stale_after = "{line.stale_after}s"\n'
            text += 'poll_interval = "300ms"\n' if line.role == "master" else ""
    return text
