"""Writes the dashboards' JSON: `python3 build.py [FOLDER]`, by default into ../dashboards."""

import json
import sys
from pathlib import Path

import battery
import fleet
import gateway


def main() -> None:
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent / "dashboards"
    for module in (fleet, battery, gateway):
        (folder / f"{module.__name__}.json").write_text(json.dumps(module.DASHBOARD, indent=2) + "\n")


if __name__ == "__main__":
    main()
