"""The binary under test is CELLBRIDGE, or else the debug build. Nothing is ever skipped."""

import pytest
from rig.broker import Broker, Nats
from rig.site import Site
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


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """Shared, so tests only read from it."""
    with Workshop(tmp_path_factory.mktemp("site")) as workshop:
        yield Site(workshop)
