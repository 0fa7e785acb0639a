"""Every query of the dashboards and the alert rules, against Prometheus scraping the demo."""

import itertools
import re

import pytest
import yaml
from shipped import DASHBOARDS, DOCKER, PANELS

BUILT_IN = {"__range": "5m", "__interval": "2s", "__rate_interval": "30s"}
TARGETS = {
    f"{name} {target['refId']}": (name.split(":")[0], target)
    for name, panel in PANELS.items()
    for target in panel["targets"]
}


def expand(expr, chosen):
    return re.sub(r"\$(\w+)", lambda found: (BUILT_IN | chosen)[found[1]], expr)


def offered(prometheus, variable, chosen):
    series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
    return prometheus.get(f"label/{label}/values", **{"match[]": expand(series, chosen)})


def pickers(dashboard):
    return [
        variable for variable in DASHBOARDS[dashboard]["templating"]["list"] if variable["type"] == "query"
    ]


def choices(prometheus, dashboard):
    """Every way to set the dashboard's pickers, taking "All" where there is one."""
    ways = [{}]
    for variable in pickers(dashboard):
        ways = [
            chosen | {variable["name"]: value}
            for chosen in ways
            for value in (
                [variable["allValue"]] if variable["includeAll"] else offered(prometheus, variable, chosen)
            )
        ]
    return ways


def ask(prometheus, target, chosen):
    """The series that hold a number. Grafana draws nothing for NaN, so it counts as no data."""
    expr = expand(target["expr"], chosen)
    if target["instant"]:
        return [series for series in prometheus.now(expr) if series["value"][1] != "NaN"]
    return [series for series in prometheus.over_time(expr) if any(v != "NaN" for _, v in series["values"])]


def panel_named(dashboard, title, kind):
    return next(p for p in DASHBOARDS[dashboard]["panels"] if (p["title"], p["type"]) == (title, kind))


def battery_of(prometheus, profile):
    steady = "topk by (instance) (1, sum_over_time(cellbridge_battery_up[5m]) and on (battery) {})"
    series = prometheus.now(steady.format(f'cellbridge_battery_info{{profile="{profile}"}}'))
    return {"instance": "site.a", "battery": series[0]["metric"]["battery"]}


@pytest.mark.parametrize("dashboard", DASHBOARDS)
def test_pickers_offer_the_gateways_and_then_what_the_chosen_one_has(prometheus, dashboard):
    gateway, dependent = pickers(dashboard)
    assert offered(prometheus, gateway, {}) == ["site.a", "site.b"]
    assert offered(prometheus, dependent, {"instance": "site.a"})
    assert offered(prometheus, dependent, {"instance": "dead"}) == []


@pytest.mark.parametrize(("dashboard", "target"), TARGETS.values(), ids=TARGETS)
def test_a_query_returns_data_with_the_labels_of_its_legend(prometheus, dashboard, target):
    ways = choices(prometheus, dashboard)
    found = prometheus.wait(target["expr"], lambda: [s for way in ways for s in ask(prometheus, target, way)])
    for label, series in itertools.product(re.findall(r"{{(\w+)}}", target.get("legendFormat", "")), found):
        assert label in series["metric"]


def test_no_query_reaches_beyond_the_chosen_gateway(prometheus):
    nowhere = battery_of(prometheus, "tower") | {"instance": "nowhere", "port": ".+"}
    assert [name for name, (_, target) in TARGETS.items() if ask(prometheus, target, nowhere)] == []


def test_the_fleet_has_one_row_for_each_battery_of_each_gateway(prometheus):
    def keys(result):
        return sorted((series["metric"]["instance"], series["metric"]["battery"]) for series in result)

    everything = {"instance": ".+", "battery": ".+"}
    status, *others = (
        keys(ask(prometheus, target, everything))
        for target in panel_named("fleet", "Batteries", "table")["targets"]
    )
    assert status == keys(prometheus.now("cellbridge_battery_up"))
    assert all(len(column) == len(set(column)) for column in others)


def test_the_fleet_counts_the_gateway_that_is_down(prometheus):
    (target,) = panel_named("fleet", "Gateways down", "stat")["targets"]

    def down():
        return [series["value"][1] for series in ask(prometheus, target, {"instance": ".+"})]

    prometheus.wait("one gateway down", lambda: down() == ["1"])


@pytest.mark.parametrize(
    ("profile", "title", "kind"),
    [("omara", "State of charge", "stat"), ("pcs", "Cell voltage against the median", "barchart")],
)
def test_what_a_device_lacks_is_said_in_words_and_never_zero(prometheus, profile, title, kind):
    panel = panel_named("battery", title, kind)
    assert ask(prometheus, panel["targets"][0], battery_of(prometheus, profile)) == []
    assert panel["fieldConfig"]["defaults"]["noValue"].startswith("No")


@pytest.mark.parametrize("profile", ["tower", "omara", "pcs"])
@pytest.mark.parametrize("title", ["Cell voltages", "Cell spread", "Temperatures", "Current and its limits"])
def test_the_main_graphs_draw_something_for_every_profile(prometheus, profile, title):
    targets = panel_named("battery", title, "timeseries")["targets"]
    chosen = battery_of(prometheus, profile)
    prometheus.wait(title, lambda: any(ask(prometheus, target, chosen) for target in targets))


def test_every_series_that_an_alert_reads_exists(prometheus):
    """promtool's tests make up their own series, so they would pass on a misspelt name or label."""
    groups = yaml.safe_load((DOCKER / "prometheus/alerts.yml").read_text())["groups"]
    exprs = "\n".join(rule["expr"] for group in groups for rule in group["rules"])
    selectors = set(re.findall(r"cellbridge_\w+(?:{.*?})?", exprs))
    # A weak cell takes minutes to find. The tests of the binary check this series and its labels.
    selectors.remove('cellbridge_cell_finding{code="weak_cell"}')
    assert selectors
    for selector in selectors:
        prometheus.wait(selector, lambda selector=selector: prometheus.now(selector))


def test_every_alert_evaluates_without_error_on_two_gateways(prometheus):
    def health():
        rules = [rule for group in prometheus.get("rules")["groups"] for rule in group["rules"]]
        return all(rule["health"] != "unknown" for rule in rules) and rules

    assert [
        rule["lastError"] for rule in prometheus.wait("an evaluation", health) if rule["health"] != "ok"
    ] == []
