"""The binary under test, and the environment variables of every process that the rig starts."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CELLBRIDGE = str(Path(os.environ.get("CELLBRIDGE") or ROOT / "target/debug/cellbridge").resolve())


def child_environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """This process's environment without the gateway's settings, plus `extra`.

    A developer's CELLBRIDGE_* variables would override a test's config, and could point the gateway at a
    real broker. RUST_LOG would change what the gateway logs.
    """
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("CELLBRIDGE_") and name != "RUST_LOG"
    }
    # pip installs its programs beside Python, and Debian keeps mosquitto in /usr/sbin.
    path = [str(Path(sys.executable).parent), *os.get_exec_path(), "/usr/sbin"]
    return {**inherited, "PATH": os.pathsep.join(path), **(extra or {})}
