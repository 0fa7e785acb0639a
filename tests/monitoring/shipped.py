"""Where the shipped files are, and how to run the tools that check them."""

import json
from pathlib import Path

from rig.environment import ROOT
from rig.process import run

HERE = Path(__file__).parent
DOCKER = ROOT / "docker"
DASHBOARDS = {
    name: json.loads((DOCKER / f"grafana/dashboards/{name}.json").read_text())
    for name in ("fleet", "battery", "gateway")
}
PANELS = {
    f"{name}: {panel['title'] or panel['type']} #{panel['id']}": panel
    for name, dashboard in DASHBOARDS.items()
    for panel in dashboard["panels"]
}


def output_of(*command, cwd=ROOT):
    """Returns stdout. If the command fails, the test fails with all of its output."""
    done = run(*command, cwd=cwd, timeout=300)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout
