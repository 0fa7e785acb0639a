"""Where things are, and how long to measure."""

from dataclasses import dataclass
from pathlib import Path

from rig.environment import CELLBRIDGE, ROOT

BENCH = ROOT / "bench"
TARGET = ROOT / "target"
PROGRAMS = TARGET / "bench" / "bin"
# Not the system's temporary directory, which may be in memory: the outbox belongs on a disk.
SCRATCH = TARGET / "bench" / "scratch"
GATEWAY = Path(CELLBRIDGE)


@dataclass(frozen=True)
class Settings:
    repeats: int
    seconds: float
    stored_readings: int
    keeps_cpus_awake: bool = True


FULL = Settings(repeats=5, seconds=15, stored_readings=100_000)
QUICK = Settings(repeats=1, seconds=3, stored_readings=20_000)
