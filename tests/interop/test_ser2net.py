"""ser2net as the serial device server."""

import json

from rig import samples
from rig.device import Device
from rig.gateway import Gateway, battery, port
from rig.samples import values_of
from rig.workshop import CELLBRIDGE, free_port, run, wait_for

BANNER = r"\r\nser2net port \p device \d [\B] (Debian GNU/Linux)\r\n\r\n"


def serve(workshop, accepter="tcp"):
    """A pack behind ser2net, with the banner of Debian's default config. Returns the pack and the path."""
    pack, tcp_port = Device(workshop, samples.TOWER, samples.TOWER_ALARMS), free_port()
    config = workshop.folder / "ser2net.yaml"
    config.write_text(f"""connection: &pack
  accepter: {accepter},127.0.0.1,{tcp_port}
  connector: serialdev,{pack.path},9600n81,local
  options:
    banner: {BANNER}
    kickolduser: true
""")
    workshop.start("ser2net", "-n", "-d", "-u", "-c", config).await_port(tcp_port)
    return pack, f"tcp://127.0.0.1:{tcp_port}"


def test_scan_and_read_get_past_the_banner(workshop):
    _, path = serve(workshop)
    scan = run(CELLBRIDGE, "scan", path, "--listen-for", "1s")
    assert scan.returncode == 0 and samples.SERIAL in scan.stdout, scan.stderr
    reading = run(CELLBRIDGE, "read", path, "--profile", "tower", "--json")
    assert values_of(json.loads(reading.stdout)) == samples.TOWER_READING


def test_telnet_mode_is_named(workshop):
    _, path = serve(workshop, "telnet(rfc2217),tcp")
    scan = run(CELLBRIDGE, "scan", path, "--listen-for", "0s")
    assert "telnet mode" in scan.stderr and "A and B" not in scan.stderr
    gateway = Gateway(workshop, port(path, battery("pack", "tower")))
    wait_for("the warning", lambda: "telnet mode" in gateway.api("gateway")["ports"][0].get("warning", ""))
    gateway.process.await_log("telnet mode")


def test_stty_sane_does_not_end_the_readings(workshop):
    pack = Device(workshop, samples.TOWER, samples.TOWER_ALARMS)
    gateway = Gateway(workshop, port(pack.path, battery("pack", "tower", poll_interval="200ms")))
    gateway.await_online("pack")
    run("stty", "-F", pack.path, "sane").check_returncode()
    gateway.process.await_log("another program has changed its settings")
    before = gateway.metric("cellbridge_battery_readings_total", battery="pack")
    wait_for(
        "readings", lambda: gateway.metric("cellbridge_battery_readings_total", battery="pack") > before + 3
    )
