"""A client for Prometheus's HTTP API."""

import json
import time
from urllib.error import HTTPError
from urllib.parse import urlencode

import pytest
from rig.wait import wait_for
from rig.web import fetch

DATA_TIMEOUT_SECONDS = 120


class Prometheus:
    def __init__(self, port):
        self.port = port

    def is_ready(self):
        try:
            return bool(fetch(self.port, "/-/ready"))
        except (ConnectionError, HTTPError):
            return False

    def get(self, route, **parameters):
        try:
            return json.loads(fetch(self.port, f"/api/v1/{route}?{urlencode(parameters)}"))["data"]
        except HTTPError as error:
            pytest.fail(f"{parameters}: {error.read().decode()}")

    def now(self, expr):
        return self.get("query", query=expr)["result"]

    def over_time(self, expr):
        end = time.time()
        return self.get("query_range", query=expr, start=end - 300, end=end, step=2)["result"]

    def wait(self, what, query):
        """Returns the query's first result that is not empty."""
        return wait_for(what, query, DATA_TIMEOUT_SECONDS, max_pause=0.5)
