"""Fixtures for every suite. The binary under test is CELLBRIDGE, or else the debug build."""

import pytest
from rig.broker import Broker, Nats
from rig.workshop import Workshop


@pytest.fixture
def workshop(tmp_path):
    with Workshop(tmp_path) as workshop:
        yield workshop
    # pytest shows this when the test has failed.
    for process in workshop.processes:
        print(f"--- {process.log_file.name}\n{process.log[-3000:]}")


@pytest.fixture
def broker(workshop, request):
    """mosquitto, unless the test is run `on_each_broker`."""
    return {"mosquitto": Broker, "nats": Nats}[getattr(request, "param", "mosquitto")](workshop)
