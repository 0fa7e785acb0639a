"""Trends, records and packs, on the demo's simulated weeks."""

import csv
import re

import pytest
from legibility import assert_legible
from playwright.sync_api import Page, expect


@pytest.mark.parametrize("span", ["Hour", "Day", "Week", "Year"])
def test_the_map_names_the_weak_cell_in_each_range(page: Page, demo_url: str, span: str):
    page.goto(f"{demo_url}/#/battery/slot-3")
    page.get_by_role("button", name=span).click()
    expect(page.get_by_role("button", name=span)).to_have_attribute("aria-pressed", "true")
    expect(page.locator(".cellmap")).to_contain_text(re.compile(r"Cell\s11 is \d+\smV low"))
    expect(page.locator(".graphs figure")).to_have_count(5)


def test_an_empty_slot_is_a_gap_in_the_line_and_healthy_packs_have_no_weak_cell(page: Page, demo_url: str):
    page.goto(f"{demo_url}/#/battery/slot-1")
    expect(page.locator(".cellmap")).to_contain_text("No cell stays low")
    # The slot is empty every six hours.
    assert page.locator(".graphs .line").first.get_attribute("d").count("M") in (4, 5)


def test_the_pointer_shows_the_values_of_one_time(page: Page, demo_url: str):
    page.goto(f"{demo_url}/#/battery/slot-3")
    voltage = page.locator(".graphs figure").first
    expect(voltage.locator("b")).to_contain_text(" to ")
    voltage.locator(".graph").hover()
    expect(voltage.locator("b")).to_have_text(re.compile(r"^5\d[.\d]*\sV$"))


def test_records_download_as_csv(page: Page, demo_url: str):
    page.goto(f"{demo_url}/#/battery/ups-a")
    with page.expect_download() as download:
        page.get_by_role("region", name="Charges and discharges").get_by_text("Download CSV").click()
    assert download.value.suggested_filename == "ups-a-records.csv"
    rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
    assert {row["lowest_cell"] for row in rows if row["type"] == "discharge"} == {"17"}


def test_history_that_cannot_be_fetched_is_not_shown(page: Page, demo_url: str):
    page.route("**/trend?*", lambda route: route.fulfill(status=503))
    page.goto(f"{demo_url}/#/battery/slot-3")
    expect(page.get_by_role("region", name="Trends")).to_contain_text("No history from the gateway")
    page.unroute("**/trend?*")
    expect(page.locator(".cellmap")).to_be_visible()


@pytest.mark.parametrize(("width", "scheme"), [(320, "dark"), (1360, "light")])
def test_a_user_finds_a_discharges_curves_and_a_packs_page(page: Page, demo_url: str, width: int, scheme):
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(color_scheme=scheme)
    page.goto(f"{demo_url}/#/battery/ups-a")
    discharge = page.locator(".entries a", has_text=re.compile(r"Discharge.*\sh;")).first
    expect(page.locator(".cellmap")).to_be_visible()
    expect(discharge).to_be_visible()
    assert_legible(page, "battery")

    discharge.click()
    expect(page.locator("figcaption .marked")).to_contain_text(re.compile(r"Block\s17"))
    assert page.locator(".line.faint").get_attribute("d").count("M") == 23
    assert_legible(page, "record")

    page.get_by_role("link", name="Packs").click()
    page.get_by_label("Find a serial").fill("sim010")
    expect(page.locator(".entries a")).to_have_count(1)
    assert_legible(page, "packs")

    page.locator(".entries a").click()
    visits = page.get_by_role("region", name="Visits")
    expect(visits).to_contain_text("slot-1")
    expect(visits).to_contain_text("slot-2")
    assert_legible(page, "pack")
    visits.get_by_text("Show more").click()
    expect(visits.locator("li").nth(15)).to_be_visible()
