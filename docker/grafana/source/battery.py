"""One battery in detail."""

import fields as f
from layout import dashboard
from panels import Column, cell_bars, graph, stat, table, timeline
from queries import Json, gateway_variable, over_time, spread, state, variable

INSTANCE = 'instance="$instance"'
SCOPE = f'{INSTANCE}, battery="$battery"'
CELL_VOLTAGE = f"cellbridge_cell_voltage_volts{{{SCOPE}}}"
CELL_TEMPERATURE = f"cellbridge_cell_temperature_celsius{{{SCOPE}}}"
NO_CELLS = "No readings of single cells"


def metric(name: str) -> str:
    return f"cellbridge_battery_{name}{{{SCOPE}}}"


def line(name: str, legend: str) -> Json:
    return over_time(metric(name), legend)


def floor(name: str, legend: str) -> Json:
    """A discharge limit, drawn below zero where the discharge itself is."""
    return over_time(f"-{metric(name)}", legend)


IDENTITY = table(
    "",
    {"instance": ("Gateway", f.GATEWAY_LINK), "battery": ("Battery", {})},
    Column("Profile", metric("info"), {}, "profile"),
    Column("Serial", metric("info"), {}, "serial"),
    Column("Port", metric("info"), {}, "port"),
    Column("Cells", metric("cells"), f.COUNT),
    Column("Age of last reading", metric("reading_age_seconds"), f.field("s", 0)),
    sort="Battery",
)

HEADLINE = [
    stat("Status", state(SCOPE, INSTANCE), f.STATE),
    stat("State of charge", metric("soc_ratio"), f.SOC, about="An OMARA monitor reports none."),
    stat("Voltage", metric("voltage_volts"), f.VOLTS),
    stat("Current", metric("current_amperes"), f.AMPERES, about="Positive while charging."),
    stat("Cell spread", spread(SCOPE), f.SPREAD),
    stat("Hottest cell", metric("cell_temperature_max_celsius"), f.HOT),
]

CELLS_NOW = [
    cell_bars(
        "Cell voltage against the median",
        f"{CELL_VOLTAGE} - scalar(quantile(0.5, {CELL_VOLTAGE}))",
        f.SPREAD,
        about="Now. A cell far from zero is the one to look at.",
        empty=NO_CELLS,
    ),
    cell_bars("Cell temperature", CELL_TEMPERATURE, f.CELSIUS, about="Now.", empty=NO_CELLS),
]

# Each of these has the lowest and highest too, which a device without single cells still reports.
CELLS_OVER_TIME = [
    graph(
        "Cell voltages",
        f.CELL_VOLTS,
        line("cell_voltage_min_volts", "lowest"),
        line("cell_voltage_max_volts", "highest"),
        over_time(CELL_VOLTAGE, "cell {{cell}}"),
        legend=False,
    ),
    graph("Cell spread", f.SPREAD | {"min": 0}, over_time(spread(SCOPE), "spread"), legend=False),
    graph(
        "Temperatures",
        f.CELSIUS,
        line("cell_temperature_min_celsius", "coldest cell"),
        line("cell_temperature_max_celsius", "hottest cell"),
        line("ambient_temperature_celsius", "ambient"),
        line("board_temperature_celsius", "board"),
    ),
]

TERMINALS = [
    graph(
        "Current and its limits",
        f.AMPERES,
        line("current_amperes", "current"),
        line("charge_current_limit_amperes", "charge limit"),
        floor("discharge_current_limit_amperes", "discharge limit"),
        about="Positive while charging.",
    ),
    graph(
        "Power and its limits",
        f.WATTS,
        line("power_watts", "power"),
        line("charge_power_limit_watts", "charge limit"),
        floor("discharge_power_limit_watts", "discharge limit"),
        about="Positive while charging.",
    ),
    graph("Voltage", f.VOLTS, line("voltage_volts", "voltage"), legend=False),
]

CHARGE = [
    graph("State of charge and health", f.RATIO, line("soc_ratio", "charge"), line("soh_ratio", "health")),
    graph(
        "Remaining charge",
        f.field("amph", 2),
        over_time(f"{metric('remaining_coulombs')} / 3600", "remaining"),
        legend=False,
    ),
    graph(
        "Energy",
        f.field("kwatth", 1),
        over_time(f"{metric('chargeable_joules')} / 3.6e6", "can take"),
        over_time(f"{metric('dischargeable_joules')} / 3.6e6", "can give"),
    ),
]

STATUS = timeline("Status", f.STATE, over_time(state(SCOPE, INSTANCE), "status"))

ALARMS = timeline(
    "Alarms",
    f.words({0: ("Clear", "green"), 1: ("Raised", "red")}),
    # The maximum over each step, or a brief alarm would vanish from a long time range.
    over_time(
        f"max by (code) (max_over_time({metric('alarm')}[$__interval]) or {metric('alarm')})", "{{code}}"
    ),
    about="A gap is a time when the alarms were unknown. A BMS on a PCS link sends a status but no alarms.",
)

FINDINGS = timeline(
    "Findings",
    f.words({0: ("Clear", "green"), 1: ("Found", "orange")}),
    over_time(
        f"max by (code) (max_over_time({metric('finding')}[$__interval]) or {metric('finding')})", "{{code}}"
    ),
    about="What the gateway concludes from the readings. The device's own alarms are above.",
)

TOTALS = [
    stat(
        title,
        f"increase({metric(name)}[$__range]) / {divisor}",
        f.field(unit, 2),
        about="In this time range.",
    )
    for title, name, divisor, unit in [
        ("Total charged", "charged_coulombs_total", 3600, "amph"),
        ("Total discharged", "discharged_coulombs_total", 3600, "amph"),
        ("Energy charged", "charged_joules_total", 3_600_000, "kwatth"),
        ("Energy discharged", "discharged_joules_total", 3_600_000, "kwatth"),
    ]
]

DASHBOARD = dashboard(
    "battery",
    "battery",
    "One battery: its cells, its limits and its alarms.",
    [
        gateway_variable(many=False),
        variable("battery", "Battery", f"cellbridge_battery_up{{{INSTANCE}}}", many=False),
    ],
    [
        (3, [IDENTITY]),
        (4, HEADLINE),
        (3, [STATUS]),
        (8, CELLS_NOW),
        (8, CELLS_OVER_TIME),
        (8, TERMINALS),
        (7, CHARGE),
        (4, TOTALS),
        (11, [ALARMS]),
        (6, [FINDINGS]),
    ],
)
