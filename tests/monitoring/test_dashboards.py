"""The dashboards' JSON against Grafana's published types. Run `npm ci` in this folder first."""

import copy
import json
import re
import sys

import jsonschema
import pytest
from shipped import DASHBOARDS, DOCKER, HERE, PANELS, output_of

each_panel = pytest.mark.parametrize("panel", PANELS.values(), ids=PANELS)


@pytest.fixture(scope="module")
def validate():
    generator = HERE / "node_modules/.bin/ts-json-schema-generator"
    arguments = ["--tsconfig", "tsconfig.json", "--type", "Published", "--no-type-check", "--expose", "none"]
    schemas = json.loads(output_of(generator, *arguments, cwd=HERE))["definitions"]["Published"]["properties"]
    return lambda kind, value: jsonschema.Draft7Validator(schemas[kind]).validate(value)


def field_configs(panel):
    """The panel's defaults, then those with each override applied, as Grafana applies it."""
    defaults = panel["fieldConfig"]["defaults"]
    yield defaults
    for override in panel["fieldConfig"]["overrides"]:
        config = copy.deepcopy(defaults)
        for setting in override["properties"]:
            group, _, key = setting["id"].rpartition(".")
            (config[group] if group else config)[key] = setting["value"]
        yield config


def test_the_json_is_what_its_source_builds(tmp_path):
    output_of(sys.executable, DOCKER / "grafana/source/build.py", tmp_path)
    assert {path.stem: json.loads(path.read_text()) for path in tmp_path.iterdir()} == DASHBOARDS


@pytest.mark.parametrize("name", DASHBOARDS)
def test_a_dashboard_fits_the_schema(validate, name):
    validate("dashboard", DASHBOARDS[name])


@each_panel
def test_a_panel_fits_the_schema_of_its_kind(validate, panel):
    validate(f"{panel['type']} options", panel["options"])
    for target in panel["targets"]:
        validate("target", target)
    for config in field_configs(panel):
        validate("field", config)
        if "custom" in config:
            validate(f"{panel['type']} custom", config["custom"])


@pytest.mark.parametrize("mistake", [{"colorMode": "loud"}, {"colourMode": "value"}])
def test_the_schema_refuses_a_wrong_value_or_key(validate, mistake):
    options = next(panel["options"] for panel in PANELS.values() if panel["type"] == "stat")
    with pytest.raises(jsonschema.ValidationError, match="loud|colourMode"):
        validate("stat options", options | mistake)


def test_every_unit_is_one_of_grafanas():
    published = (HERE / "node_modules/@grafana/grafana-foundation-sdk/dist/units/types.gen.d.ts").read_text()
    used = {
        config["unit"] for panel in PANELS.values() for config in field_configs(panel) if "unit" in config
    }
    assert used
    assert used <= set(re.findall(r'= "(.+)";', published))


def test_no_panel_can_show_an_old_value_as_current():
    for name, panel in PANELS.items():
        if panel["type"] == "timeseries":
            assert panel["fieldConfig"]["defaults"]["custom"]["spanNulls"] is False, name
        elif panel["type"] != "state-timeline":
            assert all(target["instant"] and not target["range"] for target in panel["targets"]), name


def test_links_set_variables_that_exist_from_columns_that_exist():
    variables = {d["uid"]: {v["name"] for v in d["templating"]["list"]} for d in DASHBOARDS.values()}
    links = [
        (panel, link["url"])
        for panel in PANELS.values()
        for config in field_configs(panel)
        for link in config.get("links", [])
    ]
    assert links
    for panel, url in links:
        columns = panel["transformations"][-1]["options"]["renameByName"].values()
        assert set(re.findall(r"var-(\w+)=", url)) <= variables[re.match(r"/d/([\w-]+)", url)[1]]
        assert set(re.findall(r"__data\.fields\.(\w+)", url)) <= set(columns)
