"""Every view fits its screen and can be read, narrow and wide, in light and dark."""

import pytest
import samples
from legibility import assert_legible
from playwright.sync_api import Page, expect
from scripted import ScriptedApi

VIEWS = {
    "": "120 batteries",
    "battery/string-50": "string-50",
    "battery/slot-90": "slot-90",
    "battery/slot-10": "slot-10",
    "gateway": "Gateway",
}


def assert_every_view_reads(page: Page):
    for view, heading in VIEWS.items():
        page.evaluate("view => location.hash = `#/${view}`", view)
        expect(page.locator("h1")).to_contain_text(heading)
        for summary in page.locator("summary").all():
            summary.click()
        assert_legible(page, view)


@pytest.mark.parametrize(("width", "scheme"), [(320, "light"), (320, "dark"), (768, "dark"), (1360, "light")])
def test_every_view_reads_while_live_and_once_stale(page: Page, api: ScriptedApi, width: int, scheme):
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(color_scheme=scheme)
    batteries = samples.site_of_120()
    batteries[0] = samples.tower("a_long_name_" * 4, status="no_discharge", serial="W" * 28)
    api.gateway = samples.ailing_gateway() | {"gateway": "a-gateway-with-a-long-name"}
    api.gateway["ports"].append(
        samples.port("/dev/serial/by-id/usb-FTDI_FT232R_USB_UART_A50285BI-if00-port0")
    )
    api.show(batteries)
    assert_every_view_reads(page)

    page.route("**/api/v1/**", lambda route: route.abort())
    expect(page.locator(".outage")).to_contain_text("It cannot be reached.")
    assert_every_view_reads(page)


def test_the_page_follows_the_systems_colour_scheme(page: Page, api: ScriptedApi):
    api.show([samples.tower("slot-1")])
    red = "Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0])"
    assert page.evaluate(red) > 200
    page.emulate_media(color_scheme="dark")
    assert page.evaluate(red) < 50


def test_130_bars_wrap_on_a_phone_so_that_each_can_be_seen(page: Page, api: ScriptedApi):
    page.set_viewport_size({"width": 320, "height": 640})
    api.show([samples.omara("ups")])
    bars = page.get_by_role("region", name="Block voltages").locator(".bar")
    widths = bars.evaluate_all("bars => bars.map(bar => bar.getBoundingClientRect().width)")
    assert len(widths) == 130
    assert min(widths) >= 6
