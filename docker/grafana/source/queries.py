"""Prometheus queries and template variables, and the PromQL that more than one dashboard needs."""

from typing import Any

Json = dict[str, Any]

DATASOURCE = {"type": "prometheus", "uid": "${datasource}"}

# Best first, so that sorting by rank puts problems on top. "Online" is a battery that sends no status.
STATES = [
    ("Normal", "green"),
    ("Online", "blue"),
    ("Offline", "#8e8e8e"),
    ("Warning", "yellow"),
    ("No charge", "orange"),
    ("No discharge", "orange"),
    ("Standby", "orange"),
    ("Gateway down", "purple"),
    ("Fault", "red"),
]
RANK = {name: rank for rank, (name, _) in enumerate(STATES, start=1)}


def over_time(expr: str, legend: str) -> Json:
    return {"expr": expr, "legendFormat": legend, "range": True, "instant": False}


def now(expr: str) -> Json:
    """An instant query. The last value of a range would show an offline battery's old reading as current."""
    return {"expr": expr, "range": False, "instant": True}


def rows(expr: str) -> Json:
    """An instant query whose labels become columns."""
    return now(expr) | {"format": "table"}


def state(scope: str, instance: str) -> str:
    """Each battery's rank in STATES. A gateway that is down keeps the batteries it had in the time range."""
    reported = [
        f'cellbridge_battery_status{{{scope}, status="{status}"}} * {RANK[name]}'
        for status, name in [
            ("normal", "Normal"),
            ("warning", "Warning"),
            ("no_charge", "No charge"),
            ("no_discharge", "No discharge"),
            ("standby", "Standby"),
            ("fault", "Fault"),
        ]
    ]
    up = f"cellbridge_battery_up{{{scope}}}"
    return "\nor ".join(
        [
            f"max by (instance, battery) ({' or '.join(reported)})",
            f"max by (instance, battery) ({up} == 1) * {RANK['Online']}",
            f"group by (instance, battery) ({up} == 0) * {RANK['Offline']}",
            f"group by (instance, battery) (last_over_time({up}[$__range])"
            f" and on (instance) {scraped(instance)} == 0) * {RANK['Gateway down']}",
        ]
    )


def scraped(instance: str) -> str:
    return f'up{{job=~"cellbridge.*", {instance}}}'


def spread(scope: str) -> str:
    return (
        f"cellbridge_battery_cell_voltage_max_volts{{{scope}}}"
        f" - cellbridge_battery_cell_voltage_min_volts{{{scope}}}"
    )


def variable(name: str, label: str, series: str, *, many: bool) -> Json:
    """A picker for the values of the label `name` on `series`."""
    everything = {"allValue": ".+", "current": {"text": "All", "value": "$__all"}} if many else {}
    return {
        "type": "query",
        "name": name,
        "label": label,
        "datasource": DATASOURCE,
        "query": f"label_values({series}, {name})",
        "refresh": 2,  # when the time range changes
        "sort": 7,  # slot-2 before slot-10
        "multi": many,
        "includeAll": many,
        **everything,
    }


def gateway_variable(*, many: bool) -> Json:
    return variable("instance", "Gateway", "cellbridge_gateway_info", many=many)
