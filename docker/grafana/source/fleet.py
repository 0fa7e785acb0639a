"""Every battery of every gateway, problems first."""

import fields as f
from layout import dashboard
from panels import Column, graph, stat, table
from queries import Json, gateway_variable, over_time, scraped, spread, state, variable

INSTANCE = 'instance=~"$instance"'
SCOPE = f'{INSTANCE}, battery=~"$battery"'
KEYS = {"instance": ("Gateway", f.GATEWAY_LINK), "battery": ("Battery", f.BATTERY_LINK)}
NAME = "{{instance}} {{battery}}"


def metric(name: str) -> str:
    return f"cellbridge_battery_{name}{{{SCOPE}}}"


def count_status(pattern: str) -> str:
    return f'sum(cellbridge_battery_status{{{SCOPE}, status=~"{pattern}"}})'


TOTALS = [
    stat("Online", f"sum({metric('up')})", f.COUNT),
    stat("Offline", f"sum(1 - {metric('up')})", f.COUNT, about="Empty cabinet slots count here too."),
    stat("Faults", count_status("fault"), f.PROBLEMS),
    stat(
        "Restricted",
        count_status("no_charge|no_discharge|standby"),
        f.COUNT | f.steps("green", (1, "orange")),
        about="Batteries that will not charge, not discharge, or neither.",
    ),
    stat("Warnings", count_status("warning"), f.COUNT | f.steps("green", (1, "yellow"))),
    stat(
        "Gateways down",
        f"sum(1 - {scraped(INSTANCE)})",
        f.PROBLEMS,
        about="Their batteries are in none of the other totals.",
        empty="No job named cellbridge",
    ),
]

BATTERIES = table(
    "Batteries",
    KEYS,
    Column("Status", state(SCOPE, INSTANCE), f.STATE | f.COLORED_TEXT),
    Column(
        "Alarms",
        f"sum without (code) ({metric('alarm')})",
        f.COUNT | f.steps("text", (1, "red")) | f.COLORED_TEXT,
    ),
    Column(
        "Findings",
        f"sum without (code) ({metric('finding')})",
        f.COUNT | f.steps("text", (1, "orange")) | f.COLORED_TEXT,
    ),
    Column("SOC", metric("soc_ratio"), f.SOC | f.COLORED_TEXT),
    Column("Voltage", metric("voltage_volts"), f.VOLTS),
    Column("Current", metric("current_amperes"), f.AMPERES),
    Column("Lowest cell", metric("cell_voltage_min_volts"), f.CELL_VOLTS),
    Column(
        "Lowest no.",
        f"bottomk by (instance, battery) (1, cellbridge_cell_voltage_volts{{{SCOPE}}})",
        {},
        "cell",
    ),
    Column("Highest cell", metric("cell_voltage_max_volts"), f.CELL_VOLTS),
    Column("Spread", spread(SCOPE), f.SPREAD),
    Column("Hottest cell", metric("cell_temperature_max_celsius"), f.HOT | f.COLORED_TEXT),
    Column("Serial", metric("info"), {"custom.width": 260}, "serial"),
    sort="Status",
    about="A dash is a value that the device does not report, or cannot while offline.",
)

ALARMS = table(
    "Alarms in this time range",
    KEYS | {"code": ("Alarm", {})},
    Column(
        "Now",
        f"({metric('alarm')} or max_over_time({metric('alarm')}[$__range]) * 0.5)"
        f" and max_over_time({metric('alarm')}[$__range]) == 1",
        f.words({0: ("Cleared", "green"), 0.5: ("Unknown", "#8e8e8e"), 1: ("Raised", "red")})
        | f.COLORED_TEXT,
    ),
    sort="Now",
    about="Unknown: the battery went offline.",
    empty="No alarms",
)


def worst(title: str, pick: str, expr: str, shown: Json, about: str = "") -> Json:
    """The ten worst at each moment, so that the graph stays readable for a fleet of any size."""
    return graph(title, shown, over_time(f"{pick}(10, {expr})", NAME), about=about, legend=False)


DASHBOARD = dashboard(
    "fleet",
    "fleet",
    "Every battery of every gateway, problems first.",
    [
        gateway_variable(many=True),
        variable("battery", "Battery", f"cellbridge_battery_up{{{INSTANCE}}}", many=True),
    ],
    [
        (4, TOTALS),
        (12, [BATTERIES]),
        (8, [ALARMS, worst("Lowest states of charge", "bottomk", metric("soc_ratio"), f.RATIO)]),
        (
            8,
            [
                worst(
                    "Widest cell spreads",
                    "topk",
                    f"({spread(SCOPE)}) / {metric('cell_voltage_max_volts')}",
                    f.field("percentunit", 1, min=0),
                    "As a share of the highest cell, so that lithium cells and 12 V blocks compare.",
                ),
                worst("Hottest cells", "topk", metric("cell_temperature_max_celsius"), f.CELSIUS),
            ],
        ),
    ],
)
