"""The page against the real gateway and simulated devices, without scripted API responses."""

import re

import pytest
from playwright.sync_api import Page, Route, expect
from rig.config import table
from rig.service import Service
from rig.workshop import CELLBRIDGE, Workshop

TOKEN = "s3cret-of-the-cabinet"


class Site:
    """One simulated device and a gateway that a test may stop."""

    def __init__(self, workshop: Workshop) -> None:
        self._workshop = workshop

    def start(self, *simulate: str, token: str = "") -> None:
        self.device = self._workshop.start(CELLBRIDGE, "simulate", *simulate, "--instant")
        ports = self.device.await_log(r"(?s)\[\[port\]\].*address = 1\n")[0]
        self.gateway = Service(self._workshop, table("[gateway]", name="site-1"), ports, token=token)
        self.url = f"http://127.0.0.1:{self.gateway.http_port}/"


@pytest.fixture
def site(workshop: Workshop):
    return Site(workshop)


def open_with_one_pack(page: Page, site: Site):
    site.start("tower", "--swap-every", "0s")
    page.goto(site.url)
    expect_live_pack(page)


def expect_live_pack(page: Page):
    expect(page.locator(".battery:not(.stale) .tile", has_text="Voltage")).to_be_visible()
    expect(page.get_by_role("banner").locator(".badge")).to_have_text("Live")


def test_every_battery_of_the_demo_opens_from_the_overview(page: Page, demo_url: str):
    batteries = page.request.get(f"{demo_url}/api/v1/batteries").json()
    assert {battery["profile"] for battery in batteries} == {"tower", "omara", "pcs"}
    page.goto(demo_url)
    expect(page.locator(".card")).to_have_count(len(batteries))
    for battery in batteries:
        page.get_by_role("link", name=battery["battery"]).click()
        expect(page.locator("h1")).to_have_text(battery["battery"])
        expect(page.locator(".tile", has_text="Voltage")).to_have_text(re.compile(r"\d\.\d+\sV"))
        expect(page.locator(".events li").first).to_be_visible()
        page.get_by_role("link", name="All batteries").click()


def test_the_demos_ports_feed_and_broker_are_shown(page: Page, demo_url: str):
    ports = page.request.get(f"{demo_url}/api/v1/gateway").json()["ports"]
    page.goto(demo_url)
    page.get_by_role("link", name="Gateway").click()
    expect(page.get_by_role("region", name="Ports").locator("h3")).to_have_text([p["path"] for p in ports])
    expect(page.get_by_role("region", name="PCS feeds").locator(".badge")).to_have_text("Acknowledged")
    expect(page.get_by_role("region", name="MQTT broker").locator(".badge")).to_have_text("Connected")


def test_values_update_by_themselves_and_an_opened_table_stays_open(page: Page, demo_url: str):
    page.goto(f"{demo_url}/#/battery/slot-1")
    page.get_by_text("Each cell, in V").click()
    values = page.locator(".values")
    expect(values).not_to_have_text(values.text_content() or "")
    expect(values).to_be_visible()


def test_behind_a_proxys_prefix_it_reads_only_and_asks_nowhere_else(page: Page, demo_url: str):
    prefix = f"{demo_url}/sites/north/"
    requests: list[tuple[str, str]] = []

    def strip_prefix(route: Route):
        route.continue_(url=route.request.url.replace(prefix, f"{demo_url}/"))

    page.route(f"{prefix}**", strip_prefix)
    page.on("request", lambda request: requests.append((request.method, request.url)))
    page.goto(f"{prefix}#/battery/slot-1")
    expect(page.locator(".events li").first).to_be_visible()
    assert {(method, url[: len(prefix)]) for method, url in requests} == {("GET", prefix)}


def test_a_real_string_of_130_blocks_is_charted(page: Page, site: Site):
    site.start("omara", "--blocks", "65,65", "--merged")
    page.goto(f"{site.url}#/battery/omara-1")
    expect(page.get_by_role("region", name="Block voltages").locator(".bar")).to_have_count(130)
    expect(page.get_by_role("region", name="Temperatures").locator(".bar")).to_have_count(130)


def test_an_unplugged_device_shows_the_gateways_reason_and_no_measurements(page: Page, site: Site):
    open_with_one_pack(page, site)
    site.device.kill()
    expect(page.locator(".battery .badge")).to_have_text("Offline")
    expect(page.locator(".tile, .bar")).to_have_count(0)
    expect(page.locator(".events li").first).to_contain_text("Went offline")
    expect(page.locator(".links")).to_contain_text("1 of 1 port closed")
    [battery] = page.request.get(f"{site.url}api/v1/batteries").json()
    expect(page.locator(".notice")).to_contain_text(battery["reason"], ignore_case=True)


def test_a_gateway_that_dies_is_not_live_in_any_view_until_it_is_back(page: Page, site: Site):
    open_with_one_pack(page, site)
    site.gateway.process.kill()
    for tab in ("Gateway", "Batteries"):
        page.get_by_role("link", name=tab, exact=True).click()
        expect(page.get_by_role("alert")).to_have_text("No contact with the gateway.")
        expect(page.locator("main .stale")).to_be_visible()
        expect(page.locator(".badge", has_not_text="not live")).to_have_count(0)
    site.gateway.start()
    expect_live_pack(page)


def test_a_gateway_that_freezes_is_not_live_until_it_thaws(page: Page, site: Site):
    open_with_one_pack(page, site)
    site.gateway.process.pause()
    expect(page.locator(".outage")).to_contain_text("It did not answer in time.")
    expect(page.locator(".battery .badge")).to_have_text("Not live")
    site.gateway.process.resume()
    expect_live_pack(page)


@pytest.mark.parametrize("wrong", ["a-guess", "密码"])
def test_the_token_is_asked_for_checked_and_kept_for_the_tab(page: Page, site: Site, wrong: str):
    site.start("tower", "--swap-every", "0s", token=TOKEN)
    page.goto(site.url)
    field = page.get_by_label("Token")
    expect(field).to_be_visible()
    expect(page.get_by_role("alert")).to_be_empty()

    field.fill(wrong)
    field.press("Enter")
    expect(page.get_by_role("alert")).to_have_text("The gateway refused that token")
    field.fill(TOKEN)
    field.press("Enter")
    expect_live_pack(page)
    assert page.url == site.url

    page.reload()
    expect_live_pack(page)
