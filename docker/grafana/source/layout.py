"""Puts panels on Grafana's grid, and wraps them in a dashboard."""

from queries import Json

GRID_WIDTH = 24

Row = tuple[int, list[Json]]
"""A height, and the panels that share the width equally."""


def dashboard(name: str, title: str, about: str, variables: list[Json], rows: list[Row]) -> Json:
    datasource = {"type": "datasource", "name": "datasource", "label": "Prometheus", "query": "prometheus"}
    return {
        "uid": f"cellbridge-{name}",
        "title": f"cellbridge: {title}",
        "description": about,
        "tags": ["cellbridge"],
        "schemaVersion": 39,
        "graphTooltip": 1,  # one crosshair across all graphs
        "refresh": "10s",
        "time": {"from": "now-1h", "to": "now"},
        "links": [_siblings()],
        "templating": {"list": [datasource, *variables]},
        "panels": _place(rows),
    }


def _siblings() -> Json:
    # Without the variables: the fleet's "All" is no choice on a dashboard of one gateway.
    return {
        "type": "dashboards",
        "title": "cellbridge",
        "tags": ["cellbridge"],
        "asDropdown": False,
        "icon": "external link",
        "includeVars": False,
        "keepTime": True,
        "targetBlank": False,
        "tooltip": "",
    }


def _place(rows: list[Row]) -> list[Json]:
    placed: list[Json] = []
    top = 0
    for height, panels in rows:
        width = GRID_WIDTH // len(panels)
        for index, panel in enumerate(panels):
            position = {"x": index * width, "y": top, "w": width, "h": height}
            placed.append({"id": len(placed) + 1, "gridPos": position} | panel)
        top += height
    return placed
