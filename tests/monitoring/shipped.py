"""Where the shipped files are, and how to run the tools that check them."""

import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
DOCKER = ROOT / "docker"
CELLBRIDGE = Path(os.environ.get("CELLBRIDGE", ROOT / "target/debug/cellbridge")).resolve()
DASHBOARDS = {
    name: json.loads((DOCKER / f"grafana/dashboards/{name}.json").read_text())
    for name in ("fleet", "battery", "gateway")
}
PANELS = {
    f"{name}: {panel['title'] or panel['type']} #{panel['id']}": panel
    for name, dashboard in DASHBOARDS.items()
    for panel in dashboard["panels"]
}


def run(*command, cwd=ROOT):
    """Returns stdout, or fails with all that the tool said. Tools from pip are found beside Python."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout
