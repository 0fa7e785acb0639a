"""Checks the Dockerfile, compose files, alert rules and systemd unit. docker/scripts tests the image."""

import json
import re
import tomllib
from pathlib import Path

import pytest
import yaml
from rig.workshop import CELLBRIDGE, ROOT, run
from shipped import DOCKER, output_of

UNIT = DOCKER / "systemd/cellbridge.service"


def services(name):
    resolved = output_of(
        "docker-compose", "--file", DOCKER / name / "compose.yaml", "config", "--format", "json"
    )
    return json.loads(resolved)["services"]


def test_hadolint_finds_nothing():
    assert output_of("hadolint", "--failure-threshold", "style", "Dockerfile") == ""


def test_the_alert_rules_pass_their_tests():
    output_of("promtool", "test", "rules", *DOCKER.glob("prometheus/*_test.yml"))


def test_every_alert_is_seen_to_fire_and_is_documented():
    alerts = set(re.findall(r"alert: (\w+)", (DOCKER / "prometheus/alerts.yml").read_text()))
    fired = {
        check["alertname"]
        for path in DOCKER.glob("prometheus/*_test.yml")
        for test in yaml.safe_load(path.read_text())["tests"]
        for check in test["alert_rule_test"]
        if check.get("exp_alerts")
    }
    assert alerts == fired == set(re.findall(r"`(Cellbridge\w+)`", (ROOT / "docs/monitoring.md").read_text()))


@pytest.mark.parametrize("config", ["production/config/cellbridge.toml", "trial/cellbridge.toml"])
def test_the_gateway_accepts_a_compose_files_config(config):
    assert "slot-1" in output_of(CELLBRIDGE, "check", "--config", DOCKER / config)


@pytest.mark.parametrize("name", ["production", "trial"])
def test_a_compose_file_confines_the_gateway_and_publishes_its_listeners(name):
    gateway = services(name)["cellbridge"]
    assert gateway["read_only"]
    assert gateway["cap_drop"] == ["ALL"]
    config = tomllib.loads(next((DOCKER / name).rglob("cellbridge.toml")).read_text())
    listeners = {config[output]["listen"] for output in ("http", "modbus_tcp")}
    assert {f"0.0.0.0:{port['target']}" for port in gateway["ports"]} == listeners


def test_the_trial_publishes_on_loopback_only():
    ports = [port for service in services("trial").values() for port in service.get("ports", [])]
    assert {port["host_ip"] for port in ports} == {"127.0.0.1"}


def test_the_trial_mounts_only_files_that_exist():
    mounts = [mount for service in services("trial").values() for mount in service.get("volumes", [])]
    sources = [Path(mount["source"]) for mount in mounts if mount["type"] == "bind"]
    assert sources
    assert [source for source in sources if not source.exists()] == []


def test_each_port_of_the_trials_gateway_is_a_simulator():
    paths = {port["path"] for port in tomllib.loads((DOCKER / "trial/cellbridge.toml").read_text())["port"]}
    assert paths == {
        f"tcp://{name}:{service['command'][-1].removeprefix('0.0.0.0:')}"
        for name, service in services("trial").items()
        if service.get("command")
    }


def test_prometheus_accepts_the_trials_config(tmp_path):
    # Side by side, as the compose file mounts them.
    for source in (DOCKER / "trial/prometheus.yml", DOCKER / "prometheus/alerts.yml"):
        (tmp_path / source.name).write_text(source.read_text())
    assert "1 rule files found" in output_of("promtool", "check", "config", tmp_path / "prometheus.yml")


def test_systemd_has_no_complaint_about_the_unit(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/usr/local/bin/cellbridge", CELLBRIDGE))
    # An unknown key is only a warning, with status 0.
    done = run("systemd-analyze", "verify", "--man=no", unit)
    assert done.returncode == 0, done.stderr
    assert UNIT.name not in done.stderr


def test_systemd_rates_the_units_exposure_at_2_of_10_or_less():
    output_of("systemd-analyze", "security", "--offline=true", "--threshold=20", UNIT)
