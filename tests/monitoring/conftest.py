"""A real Prometheus that scrapes the demo twice, as two gateways with the same battery names."""

import json
import socket
from urllib.parse import urlsplit

import pytest
from prometheus_api import Prometheus
from rig.workshop import Workshop, free_port
from shipped import DOCKER


@pytest.fixture(scope="session")
def prometheus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prometheus")
    with Workshop(folder) as workshop:
        # This socket is bound but never listens, so it looks like a gateway that is down.
        dead = workshop.enter_context(socket.socket())
        dead.bind(("127.0.0.1", 0))
        demo, port = urlsplit(workshop.demo()).port, free_port()
        gateways = {"site.a": demo, "site.b": demo, "dead": dead.getsockname()[1]}
        targets = [{"targets": [f"127.0.0.1:{p}"], "labels": {"instance": n}} for n, p in gateways.items()]
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(DOCKER / "prometheus/alerts.yml")],
            "scrape_configs": [{"job_name": "cellbridge", "static_configs": targets}],
        }
        (folder / "prometheus.yml").write_text(json.dumps(config))
        process = workshop.start(
            "prometheus",
            f"--config.file={folder}/prometheus.yml",
            f"--storage.tsdb.path={folder}/data",
            f"--web.listen-address=127.0.0.1:{port}",
            "--log.level=warn",
        )
        server = Prometheus(port)
        process.wait_for("Prometheus to be ready", server.is_ready)
        online = "cellbridge_battery_info and on (instance, battery) cellbridge_battery_up == 1"
        ready = f"count(count by (instance, profile) ({online})) == 6"
        server.wait("three profiles online on both gateways", lambda: server.now(ready))
        yield server
