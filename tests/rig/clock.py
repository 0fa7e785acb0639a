"""A wall clock that a test can set for one process, through libfaketime."""

from pathlib import Path

from .workshop import Workshop


class FakeClock:
    def __init__(self, workshop: Workshop, offset: str = "+0") -> None:
        self.file = workshop.folder / "clock-offset"
        self.set(offset)
        self.environment = {
            "LD_PRELOAD": str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
            "FAKETIME_TIMESTAMP_FILE": str(self.file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }

    def set(self, offset: str) -> None:
        """The file is replaced in one step, so that it is never read half written."""
        draft = self.file.with_suffix(".next")
        draft.write_text(offset)
        draft.replace(self.file)
