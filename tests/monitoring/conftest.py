"""A real Prometheus that scrapes the demo twice, as two gateways with the same battery names."""

import json
import socket
import subprocess
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import ExitStack, contextmanager

import pytest
from shipped import CELLBRIDGE, DOCKER


class Prometheus:
    def __init__(self, port):
        self.url = f"http://127.0.0.1:{port}/api/v1"

    def get(self, route, **parameters):
        url = f"{self.url}/{route}?{urllib.parse.urlencode(parameters)}"
        try:
            with urllib.request.urlopen(url, timeout=30) as answer:
                return json.load(answer)["data"]
        except urllib.error.HTTPError as error:
            if error.code == 503:
                raise ConnectionError("Prometheus is starting") from error
            pytest.fail(f"{parameters}: {error.read().decode()}")

    def now(self, expr):
        return self.get("query", query=expr)["result"]

    def over_time(self, expr):
        end = time.time()
        return self.get("query_range", query=expr, start=end - 300, end=end, step=2)["result"]

    def wait(self, what, ask):
        """Returns the first answer that holds something."""
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            try:
                if answer := ask():
                    return answer
            except (ConnectionError, urllib.error.URLError):
                pass
            time.sleep(0.5)
        pytest.fail(f"nothing came of: {what}")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def running(*command):
    with subprocess.Popen([str(word) for word in command]) as process:
        try:
            yield
        finally:
            process.terminate()


@pytest.fixture(scope="session")
def prometheus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prometheus")
    with ExitStack() as stack:
        # Bound and never listening: a gateway that is down.
        dead = stack.enter_context(socket.socket())
        dead.bind(("127.0.0.1", 0))
        demo, port = free_port(), free_port()
        gateways = {"site.a": demo, "site.b": demo, "dead": dead.getsockname()[1]}
        targets = [{"targets": [f"127.0.0.1:{p}"], "labels": {"instance": n}} for n, p in gateways.items()]
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(DOCKER / "prometheus/alerts.yml")],
            "scrape_configs": [{"job_name": "cellbridge", "static_configs": targets}],
        }
        (folder / "prometheus.yml").write_text(json.dumps(config))
        stack.enter_context(
            running(CELLBRIDGE, "demo", "--http-port", demo, "--mqtt-port", 0, "--modbus-port", 0)
        )
        stack.enter_context(
            running(
                "prometheus",
                f"--config.file={folder}/prometheus.yml",
                f"--storage.tsdb.path={folder}/data",
                f"--web.listen-address=127.0.0.1:{port}",
                "--log.level=warn",
            )
        )
        server = Prometheus(port)
        online = "cellbridge_battery_info and on (instance, battery) cellbridge_battery_up == 1"
        ready = f"count(count by (instance, profile) ({online})) == 6"
        server.wait("three profiles online on both gateways", lambda: server.now(ready))
        yield server
