"""One function a kind of panel. `empty` is what the panel says when its queries return nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase

from queries import DATASOURCE, Json, now, rows

ABSENT = "Not reported"


@dataclass(frozen=True)
class Column:
    """A table column: the value of `expr`, or with `label` one of its labels."""

    title: str
    expr: str
    shown: Json
    label: str | None = None


def _panel(kind: str, title: str, about: str, targets: Sequence[Json], shown: Json, options: Json) -> Json:
    return {
        "type": kind,
        "title": title,
        "description": about,
        "datasource": DATASOURCE,
        "targets": [{"refId": ref} | target for ref, target in zip(ascii_uppercase, targets, strict=False)],
        "fieldConfig": {"defaults": shown, "overrides": []},
        "options": options,
    }


def _legend(visible: bool) -> Json:
    return {"showLegend": visible, "displayMode": "list", "placement": "bottom", "calcs": []}


def stat(title: str, expr: str, shown: Json, *, about: str = "", empty: str = ABSENT) -> Json:
    options = {
        "reduceOptions": {"calcs": ["last"]},
        "colorMode": "value",
        "graphMode": "none",
        "justifyMode": "center",
        "orientation": "auto",
        "percentChangeColorMode": "standard",
        "showPercentChange": False,
        "textMode": "value",
        "wideLayout": True,
    }
    plain = {"color": {"mode": "fixed", "fixedColor": "text"}, "noValue": empty}
    return _panel("stat", title, about, [now(expr)], plain | shown, options)


def graph(
    title: str, shown: Json, *targets: Json, about: str = "", empty: str = ABSENT, legend: bool = True
) -> Json:
    # A gap stays a gap: a line drawn across one would be a reading that was never taken.
    lines = {"drawStyle": "line", "lineWidth": 1, "showPoints": "never", "spanNulls": False}
    tooltip = {"mode": "multi" if legend else "single", "sort": "desc"}
    defaults = {"color": {"mode": "palette-classic"}, "custom": lines, "noValue": empty} | shown
    return _panel(
        "timeseries", title, about, targets, defaults, {"legend": _legend(legend), "tooltip": tooltip}
    )


def timeline(title: str, shown: Json, *targets: Json, about: str = "", empty: str = ABSENT) -> Json:
    options = {
        "legend": _legend(False),
        "tooltip": {"mode": "single", "sort": "none"},
        "mergeValues": True,
        "perPage": 20,
        "rowHeight": 0.85,
        "showValue": "auto",
    }
    defaults = {"custom": {"fillOpacity": 80, "lineWidth": 0}, "noValue": empty} | shown
    return _panel("state-timeline", title, about, targets, defaults, options)


def cell_bars(title: str, expr: str, shown: Json, *, about: str = "", empty: str = ABSENT) -> Json:
    options = {
        "legend": _legend(False),
        "tooltip": {"mode": "single", "sort": "none"},
        "barWidth": 0.8,
        "fullHighlight": True,
        "groupWidth": 0.7,
        "orientation": "vertical",
        "showValue": "never",
        "stacking": "none",
        "xField": "cell",
        "xTickLabelMaxLength": 0,
        "xTickLabelRotation": 0,
        "xTickLabelSpacing": 100,
    }
    defaults = {"color": {"mode": "fixed", "fixedColor": "blue"}, "noValue": empty}
    panel = _panel("barchart", title, about, [rows(f"max by (cell) ({expr})")], defaults, options)
    panel["fieldConfig"]["overrides"] = [_override("Value", shown | {"displayName": title})]
    # Labels are text, which would put cell 10 before cell 2.
    order = {"id": "sortBy", "options": {"sort": [{"field": "cell"}]}}
    return panel | {"transformations": [_convert_cell("number"), order, _convert_cell("string")]}


def _convert_cell(to: str) -> Json:
    return {
        "id": "convertFieldType",
        "options": {"conversions": [{"targetField": "cell", "destinationType": to}]},
    }


def table(
    title: str,
    keys: dict[str, tuple[str, Json]],
    *columns: Column,
    sort: str,
    about: str = "",
    empty: str = "–",
) -> Json:
    """One row for each combination of the `keys` labels, each given as (column title, field config)."""
    names = {label: name for label, (name, _) in keys.items()}
    hidden = ["Time"]
    targets = []
    for ref, column in zip(ascii_uppercase, columns, strict=False):
        labels = [*keys, column.label] if column.label else [*keys]
        targets.append(rows(f"max by ({', '.join(labels)}) ({column.expr})"))
        value = f"Value #{ref}" if len(columns) > 1 else "Value"
        names[column.label or value] = column.title
        if column.label:
            hidden.append(value)

    options = {"frameIndex": 0, "showHeader": True, "sortBy": [{"displayName": sort, "desc": True}]}
    cells = {
        "align": "auto",
        "cellOptions": {"type": "auto"},
        "inspect": False,
        "filterable": True,
        "minWidth": 90,
    }
    panel = _panel("table", title, about, targets, {"custom": cells, "noValue": empty}, options)
    shown = [*keys.values(), *((column.title, column.shown) for column in columns)]
    panel["fieldConfig"]["overrides"] = [_override(name, config) for name, config in shown if config]
    organize = {
        "excludeByName": dict.fromkeys(hidden, True),
        "indexByName": {name: index for index, name in enumerate(names)},
        "renameByName": names,
    }
    return panel | {
        "transformations": [{"id": "merge", "options": {}}, {"id": "organize", "options": organize}]
    }


def _override(name: str, shown: Json) -> Json:
    return {
        "matcher": {"id": "byName", "options": name},
        "properties": [{"id": key, "value": value} for key, value in shown.items()],
    }
