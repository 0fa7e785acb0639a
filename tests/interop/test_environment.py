"""The developer's own gateway settings do not reach the processes that the rig starts."""

import pytest
from rig.backlog import pack
from rig.gateway import Gateway
from rig.workshop import run

DEVELOPERS = {"CELLBRIDGE_GATEWAY__NAME": "desk", "CELLBRIDGE_LOG": "debug", "RUST_LOG": "debug"}


@pytest.fixture(autouse=True)
def developers_shell(monkeypatch):
    for name, value in (DEVELOPERS | {"UNRELATED": "kept"}).items():
        monkeypatch.setenv(name, value)


def test_only_the_gateways_variables_are_removed(workshop):
    for lines in (run("env").stdout.splitlines(), workshop.start("env").finish()):
        names = {line.partition("=")[0] for line in lines}
        assert names & {*DEVELOPERS, "UNRELATED"} == {"UNRELATED"}


def test_the_gateway_uses_the_tests_config(workshop):
    gateway = Gateway(workshop, pack(workshop))
    gateway.await_online("pack")
    assert gateway.api("gateway")["gateway"] == "site"
    assert "DEBUG" not in gateway.process.log


def test_a_test_can_pass_its_own_variables(workshop):
    gateway = Gateway(workshop, pack(workshop), environment={"CELLBRIDGE_GATEWAY__NAME": "own"})
    assert gateway.api("gateway")["gateway"] == "own"
