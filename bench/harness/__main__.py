"""The command line."""

import argparse
import dataclasses
import os
import resource
import signal
import sys
import time

from rig.process import ProcessError

from . import machine
from .errors import BenchError
from .report import Target
from .settings import FULL, GATEWAY, QUICK, Settings
from .testbed import Testbed
from .workloads import ONLY_BY_NAME, WORKLOADS


def parse_arguments() -> tuple[list[str], Settings]:
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Measures the gateway beside its peers. Set CELLBRIDGE to measure a given binary.",
    )
    parser.add_argument(
        "workloads", nargs="*", metavar="WORKLOAD", help=f"{', '.join(WORKLOADS)}; default: all but the last"
    )
    parser.add_argument("--repeats", type=int, help=f"default {FULL.repeats}")
    parser.add_argument(
        "--seconds", type=float, help=f"the length of a polling trial; default {FULL.seconds}"
    )
    parser.add_argument("--quick", action="store_true", help="one short repeat, to show that everything runs")
    parser.add_argument("--let-cpus-halt", action="store_true", help="do not keep idle CPUs awake")
    arguments = parser.parse_args()

    given = {key: value for key in ("repeats", "seconds") if (value := getattr(arguments, key)) is not None}
    settings = dataclasses.replace(
        QUICK if arguments.quick else FULL, keeps_cpus_awake=not arguments.let_cpus_halt, **given
    )
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"no workload named {', '.join(sorted(unknown))}; choose from {', '.join(WORKLOADS)}")
    if settings.repeats < 1 or settings.seconds < QUICK.seconds:
        parser.error(f"--repeats must be at least 1, and --seconds at least {QUICK.seconds}")
    if not (GATEWAY.is_file() and os.access(GATEWAY, os.X_OK)):
        parser.error(f"{GATEWAY} is not a program")
    return arguments.workloads or [name for name in WORKLOADS if name not in ONLY_BY_NAME], settings


def main() -> int:
    names, settings = parse_arguments()
    # Unwind on SIGTERM as on Ctrl-C, so that no child is left behind.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # 1,200 ptys need more descriptors than the usual soft limit.
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))

    print(f"# Benchmark\n\n{machine.describe(settings)}", flush=True)
    started = time.monotonic()
    targets: list[Target] = []
    failed = []
    for name in names:
        print(f"[{time.monotonic() - started:4.0f} s] measuring {name}", file=sys.stderr)
        try:
            with Testbed() as testbed:
                # With 1,200 ptys, the `awake` program delays the simulated packs so much that polls time out.
                keeps_awake = settings.keeps_cpus_awake and name not in ("scaling", *ONLY_BY_NAME)
                for cpu in os.sched_getaffinity(0) if keeps_awake else ():
                    testbed.program("awake", cpu=cpu)
                table = WORKLOADS[name](settings)
        except (BenchError, ProcessError) as error:
            failed.append(name)
            print(f"## {name}\n\n**FAILED**\n\n```\n{error}\n```\n", flush=True)
        else:
            targets += table.targets()
            print(table, flush=True)

    met = sum(target.met for target in targets)
    print(f"{met} of {len(targets)} targets met, in {(time.monotonic() - started) / 60:.1f} minutes.")
    if failed:
        print(f"Not measured: {', '.join(failed)}.")
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
