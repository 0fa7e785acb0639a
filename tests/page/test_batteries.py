"""What the page says about batteries and links, on data that the demo cannot give."""

import re

import pytest
import samples
from playwright.sync_api import Page, expect
from scripted import ScriptedApi

HOSTILE = '<img src=x onerror="alert(1)"></bdi><script>alert(2)</script>&amp;'


def test_problems_come_first_and_the_rest_keep_the_configs_order(page: Page, api: ScriptedApi):
    api.show(samples.site_of_120())
    calm = [f"slot-{n}" for n in range(1, 121) if n not in (10, 50, 90, 120)]
    expect(page.locator(".name")).to_have_text(["slot-120", "slot-90", "string-50", "slot-10", *calm])
    expect(page.locator("h1")).to_have_text("4 of 120 batteries need attention")


def test_each_state_has_words_and_not_only_a_colour(page: Page, api: ScriptedApi):
    statuses = ["normal", None, "warning", "no_charge", "no_discharge", "standby", "fault"]
    api.show([samples.pcs(f"rack-{n}", status=status) for n, status in enumerate(statuses)])
    expect(page.locator(".card .badge")).to_have_text(
        ["Fault", "Standby", "Discharge blocked", "Charge blocked", "Warning", "Normal", "No status"]
    )


def test_an_offline_battery_shows_its_reason_and_loses_its_measurements(page: Page, api: ScriptedApi):
    api.show([samples.tower("slot-1"), samples.pcs("rack-1")])
    card = page.get_by_role("link", name="slot-1")
    expect(card).to_contain_text("66.55 V")
    api.batteries[0] = samples.offline("slot-1", "the port is closed")
    expect(card).to_contain_text("The port is closed")
    expect(card).not_to_contain_text("66.55")


def test_search_keeps_its_text_and_focus_through_updates(page: Page, api: ScriptedApi):
    api.show(samples.site_of_120())
    search = page.get_by_role("searchbox")
    search.fill("SLOT-3")
    api.batteries[32] = samples.offline("slot-33")
    expect(page.locator(".name").first).to_have_text("slot-33")
    page.keyboard.type("7")
    expect(page.locator(".name")).to_have_text(["slot-37"])


def test_back_returns_to_the_same_place_in_a_long_list(page: Page, api: ScriptedApi):
    page.set_viewport_size({"width": 360, "height": 700})
    api.show(samples.site_of_120())
    page.get_by_role("link", name="slot-100").click()
    expect(page.get_by_role("heading", name="slot-100")).to_be_in_viewport()
    page.go_back()
    expect(page.get_by_role("link", name="slot-100")).to_be_in_viewport()


def test_a_string_of_130_marks_its_highest_lowest_and_alarmed_blocks(page: Page, api: ScriptedApi):
    api.show([samples.omara("ups")])
    voltages = page.get_by_role("region", name="Block voltages")
    expect(voltages.locator(".bar")).to_have_count(130)
    expect(voltages.locator(".bar:has-text('▲')")).to_have_attribute("title", "Block 7: 13.90 V")
    expect(voltages.locator(".bar:has-text('▼')")).to_have_attribute("title", "Block 118: 12.41 V")
    expect(voltages.locator(".bar:has-text('!')")).to_have_attribute("title", "Block 118: 12.41 V")
    temperatures = page.get_by_role("region", name="Temperatures")
    expect(temperatures.locator(".bar:has-text('!')")).to_have_attribute("title", "Block 66: 41.5 °C")


@pytest.mark.parametrize("volts", [[3.301, 3.325, 3.31], [0, 3.3, 3.65], [3.3, 3.3], [65.535, 3.2], [0]])
def test_bars_reach_their_values_on_the_axis(page: Page, api: ScriptedApi, volts: list[float]):
    api.show([samples.tower("slot-1", volts)])
    ticks, tops = (
        page.locator(part).evaluate_all("all => all.map(e => [e.innerText, e.getBoundingClientRect().top])")
        for part in (".tick", ".bar")
    )
    (low, low_y), (high, high_y) = ((float(label), y) for label, y in (ticks[0], ticks[-1]))
    assert 0 <= low <= min(volts) <= max(volts) <= high
    wanted = [low_y + (value - low) / (high - low) * (high_y - low_y) for value in volts]
    assert [y for _, y in tops] == pytest.approx(wanted, abs=1.5)


def test_level_cells_have_no_highest_or_lowest(page: Page, api: ScriptedApi):
    api.show([samples.tower("slot-1", [3.3] * 16)])
    expect(page.locator(".legend")).to_have_text("Every cell is at 3.3 V")
    expect(page.locator(".bar .glyph")).to_have_count(0)


def test_a_pack_with_more_cells_than_voltages_says_so(page: Page, api: ScriptedApi):
    api.show([samples.tower("slot-1", cell_count=24, cell_voltage_min_v=None, cell_voltage_max_v=None)])
    expect(page.get_by_role("region", name="Cell voltages")).to_contain_text("First 20 of 24")


def test_what_is_not_reported_is_absent_and_zero_is_shown(page: Page, api: ScriptedApi):
    api.show([samples.pcs("rack-1", soc_percent=0, voltage_v=None)])
    expect(page.locator(".tile")).to_have_text(["State of charge0 %", "Current0.0 A"])
    expect(page.locator(".panel h2")).to_have_text(["Recent events", "Details"])
    expect(page.get_by_role("region", name="Details")).to_contain_text("AlarmsNot reported")


def test_alarms_are_in_words_with_their_cells(page: Page, api: ScriptedApi):
    alarms = [{"code": "cell_overvoltage", "cell": cell} for cell in (7, 2, 5, 6)]
    alarms += [{"code": "charge_mos_fault"}, {"code": "from_the_future"}]
    api.show([samples.tower("slot-1", status="fault", alarms=alarms)])
    expect(page.locator(".notice")).to_have_text(
        ["Voltage too high: cells 2, 5–7", "Charge MOSFET damaged", "From the future"]
    )


def test_a_finding_asks_for_attention_and_stays_apart_from_the_status(page: Page, api: ScriptedApi):
    weak = {"code": "weak_cell", "cell": 7, "deficit_v": 0.026, "spread_v": 0.0019}
    api.show([samples.tower("slot-1"), samples.tower("slot-2", findings=[weak], charged_kwh=1.23456)])
    expect(page.locator("h1")).to_have_text("1 of 2 batteries needs attention")
    card = page.get_by_role("link", name="slot-2")
    expect(card.locator(".badge")).to_have_text("Normal")
    expect(card).to_contain_text("Finding · Weak cell 7")
    card.click()
    sentence = "Weak cell 7: 26 mV below its neighbours, where 2 mV is usual"
    expect(page.get_by_role("region", name="Findings")).to_contain_text(sentence)
    expect(page.get_by_role("region", name="Details")).to_contain_text("Energy charged1.23 kWh")


def test_a_label_takes_the_place_of_the_name(page: Page, api: ScriptedApi):
    api.show([samples.tower("slot-1", label="1号仓")])
    expect(page.locator("h1")).to_have_text("1号仓")
    expect(page.get_by_role("region", name="Details")).to_contain_text("Nameslot-1")


def test_events_are_in_words_newest_first(page: Page, api: ScriptedApi):
    feed = {"port": "/dev/ttyUSB2", "address": 1, "channel": 3}
    story = [
        ({"type": "online"}, "Came online"),
        ({"type": "finding_cleared", "code": "from_the_future"}, "Finding cleared.*From the future"),
        (
            {"type": "record", "direction": "charge", "ah": 2, "duration_s": 600},
            r"Charge ended.*2.00\sAh in 10\smin",
        ),
        ({"type": "offline", "reason": "no answer"}, "Went offline.*No answer"),
        ({"type": "swapped", "serial": "NEW", "previous_serial": "OLD"}, "Pack swapped.*OLD → NEW"),
        ({"type": "alarm_raised", "code": "cell_overvoltage", "cell": 5}, r"raised.*too high: cell\s5"),
        ({"type": "alarm_cleared", "code": "short_circuit"}, "Alarm cleared.*Short circuit"),
        ({"type": "feed_lost", "reason": "no answer", **feed}, "feed lost.*block 3: no answer"),
        ({"type": "feed_restored", **feed}, "feed restored.*ttyUSB2, address 1, block 3"),
    ]
    api.events = [{"time": "2026-01-05T08:30:00.120Z", **event} for event, _ in story]
    api.show([samples.tower("slot-1")])
    expect(page.locator(".events li")).to_have_text([re.compile(words) for _, words in reversed(story)])


def test_an_address_with_an_unknown_battery_says_so_and_stays_live(page: Page, api: ScriptedApi):
    api.show([samples.tower("slot-1"), samples.tower("slot-2")])
    page.evaluate("location.hash = '#/battery/gone'")
    expect(page.get_by_text("No battery is named “gone”.")).to_be_visible()
    api.batteries[0] = samples.offline("slot-1")
    expect(page.get_by_role("link", name="slot-1")).to_contain_text("Offline")


def test_device_text_stays_text(page: Page, api: ScriptedApi):
    swap = {"type": "swapped", "serial": HOSTILE, "previous_serial": "OLD"}
    api.events = [{"time": "2026-01-05T08:30:00.120Z", **swap}]
    api.gateway = samples.gateway(ports=[samples.port("/dev/ttyUSB0", open=False, error=HOSTILE)])
    api.show([samples.tower("slot-1", serial=HOSTILE), samples.offline("slot-2", HOSTILE)])
    for view, places in [("", 2), ("battery/slot-1", 3), ("gateway", 1)]:
        page.evaluate("view => location.hash = `#/${view}`", view)
        expect(page.get_by_text(HOSTILE)).to_have_count(places)
        expect(page.locator("body img, body script")).to_have_count(0)


def test_trouble_with_a_link_shows_beside_the_batteries_and_in_full(page: Page, api: ScriptedApi):
    api.gateway = samples.ailing_gateway()
    api.show([samples.tower("slot-1"), samples.offline("slot-2")])
    expect(page.locator(".links .badge")).to_have_text(
        [
            "1 of 2 ports closed",
            "1 PCS feed lost",
            "Broker disconnected",
            "Outbox in memory only",
            "3 messages dropped",
        ]
    )
    page.locator(".links").click()
    broker = page.get_by_role("region", name="MQTT broker")
    expect(broker).to_contain_text(re.compile("Disconnected.*Connection refused.*Disk full.*1,200 messages"))
    expect(page.get_by_role("region", name="PCS feeds").locator(".badge")).to_have_text(["Lost", "Broadcast"])
    expect(page.get_by_role("region", name="Ports").locator(".card")).to_have_text(
        [
            re.compile("ttyUSB3Closed.*No such file or directory.*0 of 1"),
            re.compile("ttyUSB0Open.*1 of 1.*No answer2Bad checksum1$"),
        ]
    )


def test_a_broker_that_is_connected_but_refuses_does_not_look_healthy(page: Page, api: ScriptedApi):
    why = "the broker refuses cellbridge/site/status: not authorised"
    outbox = {"messages": 9, "bytes": 8192, "capacity_bytes": 2**28, "dropped": 0, "durable": True}
    mqtt = {"connected": True, "error": why, "refusal": why, "state_held": "it is slow", "outbox": outbox}
    api.gateway = samples.gateway(mqtt=mqtt)
    api.show([samples.tower("slot-1")])
    expect(page.locator(".links")).to_contain_text("Broker refuses messagesLive readings held back")
    page.locator(".links").click()
    broker = page.get_by_role("region", name="MQTT broker")
    expect(broker).to_contain_text(re.compile("Refusing.*not authorised.*held back: it is slow"))


def test_a_failed_reload_shows_its_error(page: Page, api: ScriptedApi):
    api.gateway = samples.gateway(config={"error": "site.toml, line 3: unknown key"})
    api.show([samples.tower("slot-1")])
    page.locator(".links").click()
    expect(page.locator("main")).to_contain_text("line 3: unknown key")
