"""API answers in the shape of docs/http.md, for the cases that the demo cannot give."""

from typing import Any

Json = dict[str, Any]


def _online(name: str, profile: str, port: str, **fields: Any) -> Json:
    common = {"time": "2026-01-05T08:30:00.120Z", "seq": 41, "age_s": 0.4, "stale_after_s": 60}
    battery = {"battery": name, "profile": profile, "port": port, "online": True, **common, **fields}
    return {key: value for key, value in battery.items() if value is not None}


def _cells(volts: list[float]) -> Json:
    return {
        "cell_count": len(volts),
        "cell_voltages_v": volts,
        "cell_voltage_min_v": min(volts),
        "cell_voltage_max_v": max(volts),
    }


def tower(name: str, volts: list[float] | None = None, **fields: Any) -> Json:
    """A healthy pack. A field given as None is left out."""
    healthy = {
        "serial": "BT106002004TTNY200224002",
        "revision": "2.0",
        "status": "normal",
        "voltage_v": 66.55,
        "current_a": -4.25,
        "power_w": -282.84,
        "soc_percent": 90,
        "soh_percent": 97,
        "cell_temperature_min_c": 27,
        "cell_temperature_max_c": 29,
        "alarms": [],
        **_cells(volts or [(3322 + cell * 7 % 11) / 1000 for cell in range(20)]),
    }
    return _online(name, "tower", "/dev/ttyUSB0", **healthy | fields)


def omara(name: str) -> Json:
    """130 blocks: 7 is the highest, 118 the lowest and alarmed, and 66 is too hot."""
    volts = [(1340 + block * 7 % 23) / 100 for block in range(130)]
    volts[6], volts[117] = 13.9, 12.41
    celsius = [(240 + block * 5 % 31) / 10 for block in range(130)]
    celsius[65] = 41.5
    return _online(
        name,
        "omara",
        "/dev/ttyUSB1",
        status="warning",
        voltage_v=round(sum(volts), 1),
        current_a=-2.3883,
        cell_temperatures_c=celsius,
        cell_temperature_min_c=min(celsius),
        cell_temperature_max_c=max(celsius),
        alarms=[{"code": "cell_undervoltage", "cell": 118}, {"code": "cell_overtemperature", "cell": 66}],
        **_cells(volts),
    )


def pcs(name: str, **fields: Any) -> Json:
    healthy = {"status": "normal", "voltage_v": 768.2, "current_a": 0, "soc_percent": 61.5}
    return _online(name, "pcs", "/dev/ttyUSB2", **healthy | fields)


def offline(name: str, reason: str = "no answer") -> Json:
    return {
        "battery": name,
        "profile": "tower",
        "port": "/dev/ttyUSB3",
        "online": False,
        "reason": reason,
        "age_s": 73.1,
        "stale_after_s": 5,
    }


def site_of_120() -> list[Json]:
    """Four have a problem, and they are far apart in the config's order."""
    batteries = [tower(f"slot-{n}", soc_percent=n * 37 % 101) for n in range(1, 121)]
    batteries[9] = offline("slot-10")
    batteries[49] = omara("string-50")
    batteries[89] = tower("slot-90", status="no_charge", alarms=[{"code": "cell_overvoltage", "cell": 5}])
    batteries[119] = tower("slot-120", status="fault", alarms=[{"code": "short_circuit"}])
    return batteries


def port(path: str, **fields: Any) -> Json:
    healthy = {"role": "master", "baud": 9600, "open": True, "requests": 10800, "errors": {"timeout": 0}}
    return {"path": path, **healthy, **fields}


def gateway(**fields: Any) -> Json:
    healthy = {"version": "0.1.0", "uptime_s": 3600, "ports": [port("/dev/ttyUSB0")], "feeds": []}
    return {"gateway": "site-1", **healthy, **fields}


def ailing_gateway() -> Json:
    outbox = {"messages": 1200, "bytes": 81920, "capacity_bytes": 2**28, "dropped": 3, "durable": False}
    return gateway(
        ports=[
            port("/dev/ttyUSB0", errors={"timeout": 2, "crc": 1, "noise": 0}),
            port("/dev/ttyUSB3", open=False, error="no such file or directory"),
        ],
        feeds=[
            {"battery": "slot-1", "port": "/dev/ttyUSB2", "address": 1, "channel": 1, "acknowledged": False},
            {"battery": "slot-2", "port": "/dev/ttyUSB2", "address": 255, "channel": 2},
        ],
        mqtt={"connected": False, "error": "connection refused", "outbox": outbox | {"error": "disk full"}},
    )
