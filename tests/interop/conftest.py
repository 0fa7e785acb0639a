"""A running site that the tests of this suite share."""

import pytest
from rig.site import Site
from rig.workshop import Workshop


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """Tests must not change this site, because they share it."""
    with Workshop(tmp_path_factory.mktemp("site")) as workshop:
        yield Site(workshop)
