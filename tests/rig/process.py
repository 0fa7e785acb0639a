"""Starts child processes, waits for them and stops them."""

import re
import signal
import subprocess
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from .environment import child_environment
from .ports import is_listening
from .wait import MAX_PAUSE_SECONDS, PATIENCE_SECONDS, poll

LOG_LINES_IN_ERROR = 10

T = TypeVar("T")


class ProcessError(RuntimeError):
    """A process ended early, failed, or did not do in time what was expected."""


def run(
    *command: object, stdin: str = "", cwd: Path | None = None, timeout: float = PATIENCE_SECONDS
) -> subprocess.CompletedProcess[str]:
    """Runs a command to its end and captures its output. The caller checks the exit status."""
    words, environment = [str(word) for word in command], child_environment()
    return subprocess.run(
        words, input=stdin, cwd=cwd, env=environment, capture_output=True, text=True, timeout=timeout
    )


class Process:
    """A background process. Its stderr goes to `log_file`, and so does its stdout unless that is separate."""

    def __init__(
        self,
        command: Sequence[object],
        log_file: Path,
        environment: Mapping[str, str] | None = None,
        separate_stdout: bool = False,
    ) -> None:
        self.name, self.log_file = log_file.stem, log_file
        self.stdout_file = log_file.with_suffix(".out") if separate_stdout else log_file
        with ExitStack() as files:
            log = files.enter_context(log_file.open("wb"))
            self.child = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=files.enter_context(self.stdout_file.open("wb")) if separate_stdout else log,
                stderr=log,
                env=child_environment(environment),
            )

    @property
    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def is_running(self) -> bool:
        return self.child.poll() is None

    def require_running(self) -> None:
        if not self.is_running():
            raise self._error(f"ended early with status {self.child.returncode}")

    def wait_for(
        self,
        what: str,
        probe: Callable[[], T | None],
        timeout: float = PATIENCE_SECONDS,
        max_pause: float = 0.2,
    ) -> T:
        """Returns the probe's first true result. Fails at once if the process ends without one."""

        def probe_while_running() -> T | None:
            # Checked before the probe, so that the probe sees what the process did just before it ended.
            has_ended = not self.is_running()
            if not (result := probe()) and has_ended:
                raise self._error(f"ended with status {self.child.returncode} before {what}")
            return result

        if (result := poll(probe_while_running, timeout, max_pause)) is None:
            raise self._error(f"timed out after {timeout:g} s waiting for {what}")
        return result

    def await_log(self, pattern: str) -> re.Match[str]:
        what = f"{pattern!r} in the log"
        return self.wait_for(what, lambda: re.search(pattern, self.log), max_pause=MAX_PAUSE_SECONDS)

    def await_port(self, port: int) -> None:
        self.wait_for(f"a listener on port {port}", lambda: is_listening(port))
        self.require_running()

    def await_exit(self, timeout: float = PATIENCE_SECONDS) -> int:
        try:
            return self.child.wait(timeout)
        except subprocess.TimeoutExpired:
            raise self._error(f"did not end within {timeout:g} s") from None

    def finish(self, timeout: float = PATIENCE_SECONDS) -> list[str]:
        """Waits for the process to end without an error, and returns the lines of its stdout."""
        if (status := self.await_exit(timeout)) not in (0, -signal.SIGTERM):
            raise self._error(f"ended with status {status}")
        return self.stdout_file.read_text().splitlines()

    def stop(self) -> list[str]:
        """Sends SIGTERM to a process that must still be running, then does the same as `finish`."""
        self.require_running()
        self.child.terminate()
        return self.finish()

    def terminate(self) -> int:
        """Sends SIGTERM, and returns the exit status."""
        self.child.terminate()
        return self.await_exit()

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def pause(self) -> None:
        self.child.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self.child.send_signal(signal.SIGCONT)

    def _error(self, what: str) -> ProcessError:
        log_tail = self.log.splitlines()[-LOG_LINES_IN_ERROR:]
        return ProcessError("\n".join([f"{self.name} {what}; see {self.log_file}", *log_tail]))
