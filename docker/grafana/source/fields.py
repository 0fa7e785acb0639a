"""How a value is shown: Grafana's field config."""

from typing import Any

from queries import STATES, Json


def field(unit: str, decimals: int | None = None, **more: Any) -> Json:
    return {"unit": unit, **({} if decimals is None else {"decimals": decimals}), **more}


def steps(base: str, *above: tuple[float, str]) -> Json:
    """Colours a value `base`, and each colour of `above` from its threshold up."""
    levels = [{"value": value, "color": color} for value, color in [(None, base), *above]]
    return {"color": {"mode": "thresholds"}, "thresholds": {"mode": "absolute", "steps": levels}}


def words(meanings: dict[float, tuple[str, str]]) -> Json:
    """Shows each number as its (text, colour), so that nothing relies on colour alone."""
    options = {str(value): {"text": text, "color": color} for value, (text, color) in meanings.items()}
    # Not the thresholds mode, in which a state timeline would name its states after the thresholds.
    color = {"mode": "fixed", "fixedColor": "text"}
    return {"color": color, "mappings": [{"type": "value", "options": options}]}


def link(title: str, dashboard: str, **variables: str) -> Json:
    """Links a table cell to another dashboard, setting each variable from the named column."""
    values = "&".join(f"var-{name}=${{__data.fields.{column}}}" for name, column in variables.items())
    url = f"/d/cellbridge-{dashboard}?${{datasource:queryparam}}&${{__url_time_range}}&{values}"
    return {"links": [{"title": title, "url": url}]}


COLORED_TEXT = {"custom.cellOptions": {"type": "color-text"}}
STATE = words(dict(enumerate(STATES, start=1)))
VOLTS = field("volt", 2)
CELL_VOLTS = field("volt", 3)
SPREAD = field("volt")
AMPERES = field("amp", 2)
WATTS = field("watt")
CELSIUS = field("celsius", 1)
HOT = CELSIUS | steps("text", (50, "orange"), (60, "red"))
RATIO = field("percentunit", 0, min=0, max=1)
SOC = RATIO | steps("red", (0.1, "orange"), (0.2, "green"))
COUNT = field("none", 0)
PROBLEMS = COUNT | steps("green", (1, "red"))
GATEWAY_LINK = link("Gateway health", "gateway", instance="Gateway")
BATTERY_LINK = link("Open this battery", "battery", instance="Gateway", battery="Battery")
