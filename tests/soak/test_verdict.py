"""Shows that the soak's checks fail on wrong, swapped, truncated and missing readings."""

import struct
from datetime import UTC, datetime

import pytest
from rig.sparkplug import Reading
from soak import mirrors, record
from soak.ledger import Count, Ledger
from soak.site import Line
from soak.verdict import Verdict

SLOT, TAP, STRING = Line("slot", "tower"), Line("slot", "tower", "listen"), Line("slot", "omara")
FIRST, SECOND = "SIM001PACK000000000000000001", "SIM001PACK000000000000000002"


def stamp(time):
    return datetime.fromtimestamp(1_800_000_000 + time, UTC).isoformat(timespec="milliseconds")


def exchange(time, function, start, count, data, fault=""):
    """The CRC is left at zero, since the record is trusted."""
    request = struct.pack(">BBHHxx", 1, function, start, count).hex(" ")
    answer = (bytes([1, function, len(data)]) + data + bytes(2)).hex(" ")
    return f"{stamp(time)} > {request}\n{stamp(time)} < {answer}{fault and '  # ' + fault}\n"


def registers(time, start, words, fault=""):
    return exchange(time, 3, start, len(words), struct.pack(f">{len(words)}H", *words), fault)


def poll(time, serial, centivolts, fault=""):
    analog = [centivolts, 2, 90, 1630, 95, 0xFF38, 29, 28, 31, 3325, 3322, *[0] * 18, 30]
    return (
        exchange(time, 3, 1000, len(serial) // 2, serial.encode())
        + registers(time + 0.1, 0, analog, fault)
        + exchange(time + 0.2, 1, 0, 52, bytes([0, 0x20, 0, 0, 0, 0, 0]))
    )


def reading(seq, time, serial, volts):
    return {
        "seq": seq,
        "time": stamp(time),
        "serial": serial,
        "revision": "2.0",
        "voltage_v": volts,
        "current_a": -2,
        "power_w": round(-2 * volts, 1),
        "soc_percent": 90,
        "soh_percent": 95,
        "remaining_ah": 16.3,
        "ambient_temperature_c": 29,
        "board_temperature_c": 31,
        "cell_temperature_min_c": 28,
        "cell_temperature_max_c": 30,
        "cell_count": 2,
        "cell_voltages_v": [3.325, 3.322],
        "cell_voltage_min_v": 3.322,
        "cell_voltage_max_v": 3.325,
        "status": "no_charge",
        "alarms": [{"code": "cell_overvoltage", "cell": 2}],
    }


SENT = poll(0, FIRST, 6650) + poll(1, FIRST, 6660) + poll(8.2, SECOND, 5000)
GOOD = [reading(1, 0.05, FIRST, 66.5), reading(2, 1.05, FIRST, 66.6), reading(3, 8.25, SECOND, 50)]
SWAP = {"seq": 1, "type": "swapped", "previous_serial": FIRST, "serial": SECOND}


def failures(readings, line=SLOT, sent=SENT, events=(SWAP,), count=None, delay=0.01):
    """The first battery's failures, as one text."""
    ledgers = {name: Ledger() for name in line.batteries}
    for message in readings:
        ledgers["slot-1"].add("state", dict(message), record.seconds(message["time"]) + delay)
    for message in events:
        ledgers["slot-1"].add("event", message, 0)
    verdict = Verdict()
    verdict.check_line(line, record.parse(sent), ledgers, dict.fromkeys(ledgers, count or Count(3, 1)))
    return "\n".join(failure for failure in verdict.failures if failure.startswith("slot-1"))


@pytest.mark.parametrize("line", [SLOT, TAP])
def test_right_readings_pass_even_with_a_duplicate(line):
    assert failures([*GOOD, GOOD[0]], line) == ""


@pytest.mark.parametrize("line", [SLOT, TAP])
@pytest.mark.parametrize(
    ("last", "complaint"),
    [
        (GOOD[2] | {"soc_percent": 91}, "soc_percent is 91, sent 90"),
        (GOOD[2] | {"cell_voltages_v": [3.322, 3.325]}, "cell_voltages_v is"),
        (GOOD[2] | {"alarms": []}, "alarms is []"),
        (GOOD[2] | {"power_w": 100}, "power_w is not"),
        (GOOD[2] | {"chargeable_kwh": 0}, "chargeable_kwh is 0, sent None"),
        (GOOD[2] | {"serial": SECOND[:-2]}, "is cut"),
        (reading(3, 8.25, FIRST, 50), "reading 3"),
        (reading(3, 8.25, SECOND, 66.6), "reading 3"),
        (reading(3, 30, SECOND, 50), "no whole poll"),
    ],
)
def test_a_wrong_reading_fails(line, last, complaint):
    assert complaint in failures([*GOOD[:2], last], line)


def test_a_master_may_not_leave_a_part_out():
    partial = {key: value for key, value in GOOD[2].items() if key != "alarms"}
    assert "alarms is None" in failures([*GOOD[:2], partial])
    assert failures([*GOOD[:2], partial], TAP) == ""


def test_a_reading_one_poll_behind_fails():
    assert "voltage_v is 66.5, sent 66.6" in failures([GOOD[0], reading(2, 1.05, FIRST, 66.5), GOOD[2]])


def test_a_reading_from_the_same_millisecond_as_the_next_request_passes():
    assert failures([GOOD[0], reading(2, 1.1, FIRST, 66.6), GOOD[2]]) == ""


def test_a_poll_published_twice_fails():
    assert "published before" in failures([GOOD[0], reading(2, 0.06, FIRST, 66.5), GOOD[2]])


def test_a_reading_from_a_frame_that_never_arrived_fails():
    sent = poll(0, FIRST, 6650, "drop") + poll(1, FIRST, 6660) + poll(8.2, SECOND, 5000)
    assert "no whole poll" in failures(GOOD, sent=sent)


def test_a_serial_cut_to_another_whole_looking_one_fails():
    whole = "SIM001PACK000000000000000102"
    sent = poll(0, whole, 6650) + poll(1, whole[:-2], 6660)
    assert f"sent {whole}" in failures([reading(1, 1.05, whole[:-2], 66.6)], sent=sent)


def test_omara_temperatures_taken_for_voltages_fail():
    sent = registers(0, 0x1500, [1, 9600, 1, 1, 1, *[0] * 11])
    for step, (start, words) in enumerate([(0x300, [0] * 8), (0, [250]), (0x100, [1300]), (0x200, [0])], 1):
        sent += registers(step / 2, start, words)
    mixed_up = {"seq": 1, "time": stamp(0.6), "cell_voltages_v": [2.5]}
    assert "cell_voltages_v is [2.5], sent [13.0]" in failures([mixed_up], STRING, sent)


def test_missing_messages_fail():
    assert "1 readings are lost, from seq 2" in failures([GOOD[0], GOOD[2]])
    assert "1 readings are lost, from seq 4" in failures(GOOD, count=Count(4, 1))
    assert "1 events are lost, from seq 2" in failures(GOOD, count=Count(3, 2))
    assert "no event for the swap" in failures(GOOD, events=[], count=Count(3, 0))
    assert "never read" in failures([], count=Count(0, 0))


def test_two_readings_under_one_seq_fail():
    assert "two different readings have seq 1" in failures([*GOOD, GOOD[1] | {"seq": 1}])


def test_a_stale_state_fails():
    assert "arrived 6.0 s old" in failures(GOOD, delay=6)


@pytest.mark.parametrize(("kib_a_second", "is_flat"), [(0, True), (2, False)])
def test_only_growth_after_warm_up_fails(kib_a_second, is_flat):
    heap = [min(second * 50, 5000) + second * kib_a_second for second in range(1200)]
    verdict = Verdict()
    verdict.check_memory([(size + 4000, size) for size in heap])
    assert (verdict.failures == []) == is_flat


@pytest.mark.parametrize(
    ("time", "source", "is_safe"),
    [
        (3, {"status": "normal", "soc_percent": 50}, True),
        (3, {"status": "no_charge", "soc_percent": 50}, False),
        (3, {"status": "normal", "soc_percent": 90}, False),
        (13, {"status": "normal", "soc_percent": 50}, False),
    ],
)
def test_a_charge_limit_without_a_recent_reading_that_allows_it_fails(time, source, is_safe):
    write = struct.pack(">BBHHB16Hxx", 1, 0x10, 0, 16, 32, 0xBBBB, 200, *[0] * 14).hex(" ")
    ledger, verdict = Ledger(), Verdict()
    for seq, at in [(1, 0), (2, 20)]:
        ledger.readings.add(source | {"seq": seq, "time": stamp(at)})
    verdict.check_feed(record.parse(f"{stamp(time)} > {write}"), ledger)
    assert (verdict.failures == []) == is_safe


def test_values_that_outlive_a_heartbeat_fail():
    line = Line("slot", "bms", "slave", values_stale_after=6)
    block = struct.pack(">BBHHB16Hxx", 1, 0x10, 0, 16, 32, 0xBBBB, *[0] * 5, 7680, *[0] * 9).hex(" ")
    sent = f"{stamp(0)} > {block}\n{stamp(20)} > 01 06 00 00 bb bb 00 00\n"
    beat = {"seq": 1, "time": stamp(20.1), "status": "normal"}
    assert failures([beat], line, sent, (), Count(1, 0)) == ""
    assert "voltage_v is 768" in failures([beat | {"voltage_v": 768}], line, sent, (), Count(1, 0))


@pytest.mark.parametrize(
    ("volts", "problem_count"), [({0: 66.5, 2: 50}, 0), ({0: 66.5}, 1), ({0: 66.4, 2: 50}, 2), ({2: 50}, 2)]
)
def test_a_change_that_sparkplug_lacks_or_alters_fails(volts, problem_count):
    readings = [{"seq": at, "time": stamp(at), "voltage_v": it} for at, it in enumerate([66.5, 66.5, 50])]
    heard = [
        Reading("slot", (1_800_000_000 + at) * 1000, False, {"voltage_v": it}) for at, it in volts.items()
    ]
    assert len(list(mirrors.sparkplug_problems(readings, heard))) == problem_count


@pytest.mark.parametrize(
    ("low", "high", "is_right"), [(50, 66.6, True), (66.5, 66.6, False), (50, 70, False)]
)
def test_a_trend_that_misses_or_invents_a_value_fails(low, high, is_right):
    readings = [{"voltage_v": it["voltage_v"]} for it in GOOD]
    points = [{"voltage_v": {"min": low, "max": high}}]
    assert (not list(mirrors.trend_problems(readings, points, readings))) == is_right


def test_a_record_that_the_archive_lacks_fails():
    event = {"seq": 1, "type": "record", "start": stamp(0), "ah": 2.5}
    assert not list(mirrors.record_problems([event], [event]))
    assert list(mirrors.record_problems([event], [event | {"ah": 2.4}]))
