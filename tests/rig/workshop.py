"""A folder and the processes that run in it. It also exports the basics that most tests need."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from .environment import CELLBRIDGE, ROOT
from .ports import free_port, is_listening
from .process import Process, ProcessError, run
from .wait import PATIENCE_SECONDS, wait_for

__all__ = [
    "CELLBRIDGE",
    "PATIENCE_SECONDS",
    "ROOT",
    "Process",
    "Workshop",
    "free_port",
    "is_listening",
    "run",
    "wait_for",
]


class Workshop(ExitStack):
    """Kills its processes on exit, newest first. With `graceful`, each gets SIGTERM and time to end first."""

    def __init__(self, folder: Path, graceful: bool = False) -> None:
        super().__init__()
        self.folder, self.graceful = folder, graceful
        self.processes: list[Process] = []

    def start(
        self,
        *command: object,
        name: str = "",
        environment: Mapping[str, str] | None = None,
        cpu: int | None = None,
        separate_stdout: bool = False,
    ) -> Process:
        """`name` names the log file. `cpu` pins the process to that core."""
        log_file = self.folder / f"{len(self.processes)}-{name or Path(str(command[0])).name}.log"
        pinning = [] if cpu is None else ["taskset", "--cpu-list", str(cpu)]
        process = Process([*pinning, *command], log_file, environment, separate_stdout)
        self.processes.append(process)
        self.callback(self._end, process)
        return process

    def _end(self, process: Process) -> None:
        try:
            if self.graceful:
                with suppress(ProcessError):
                    process.terminate()
        finally:
            process.kill()

    def cable(self) -> tuple[str, str]:
        """Makes a virtual serial line, and returns the paths of its two ends."""
        near, far = (self.folder / f"line-{len(self.processes)}{end}" for end in "ab")
        self.start("socat", f"pty,raw,echo=0,link={near}", f"pty,raw,echo=0,link={far}")
        wait_for("socat's ptys", lambda: near.exists() and far.exists())
        return str(near), str(far)

    def simulate(self, *arguments: object, name: str = "") -> str:
        """Starts `cellbridge simulate`, and returns the path of its line."""
        return self.start(CELLBRIDGE, "simulate", *arguments, name=name).await_log(r'path = "(.+)"')[1]

    def demo(self) -> str:
        """Starts `cellbridge demo` on free ports, and returns the URL of its status page."""
        process = self.start(CELLBRIDGE, "demo", "--http-port", 0, "--mqtt-port", 0, "--modbus-port", 0)
        # The demo removes its temporary directory only on a clean stop.
        self.callback(process.terminate)
        return process.await_log(r"Status page +(http://\S+)/\n")[1]
