"""One pack polled as fast as its line allows."""

import time
from dataclasses import dataclass

from ..errors import BenchError
from ..gateway import Gateway, tower_ports
from ..report import Figure, Table, at_least
from ..settings import Settings
from ..testbed import BAUD, Testbed
from ..traffic import NS_PER_S, parse_requests, poll_ends

CHARACTER_S = 10 / BAUD
SILENCE_CHARACTERS = 3.5
# The requests for the id, the analog values and the coils, each followed by its answer.
FRAME_BYTES = (8, 5 + 24, 8, 5 + 60, 8, 5 + 7)
LIMIT_POLLS_PER_S = 1 / (sum(size + SILENCE_CHARACTERS for size in FRAME_BYTES) * CHARACTER_S)
START_UP_S = 0.8


@dataclass(frozen=True)
class Trial:
    polls_per_s: float
    min_silence_characters: float


def run_trial(seconds: float, *, script: bool) -> Trial:
    with Testbed() as testbed:
        pack, broker = testbed.packs(1), testbed.broker()
        if script:
            subject = testbed.script(broker, pack, interval_s=0, form="spread")
        else:
            subject = Gateway(testbed, broker, tower_ports(pack, interval_s=0)).process
        time.sleep(START_UP_S + seconds)
        subject.stop()
        requests = parse_requests(pack.process.stop())
        # After its first poll, the gateway searches once for the length of the pack's id.
        ends = poll_ends(requests)[1:]
        if len(ends) < 2:
            raise BenchError(f"{subject.name} finished {len(ends)} polls")
        return Trial(
            polls_per_s=(len(ends) - 1) * NS_PER_S / (ends[-1].finished_ns - ends[0].finished_ns),
            min_silence_characters=min(each.silence_before_ns for each in requests) / NS_PER_S / CHARACTER_S,
        )


def run(settings: Settings) -> Table:
    seconds = max(settings.seconds / 4, 2)
    gateway, script = [], []
    for _ in range(settings.repeats):
        gateway.append(run_trial(seconds, script=False))
        script.append(run_trial(seconds, script=True))

    rates = [Figure(trial.polls_per_s for trial in trials) for trials in (gateway, script)]
    shares = [100 * rate.median / LIMIT_POLLS_PER_S for rate in rates]
    silences = [min(trial.min_silence_characters for trial in trials) for trials in (gateway, script)]
    table = Table('One port, `poll_interval = "0s"`', ["cellbridge", "script", "wire limit"])
    table.add("polls a second", *rates, LIMIT_POLLS_PER_S)
    table.add("share of the limit, %", *shares, target=at_least(shares[0], 96))
    table.add(
        "least silence before a request, characters",
        *silences,
        target=at_least(silences[0], SILENCE_CHARACTERS),
    )
    return table
