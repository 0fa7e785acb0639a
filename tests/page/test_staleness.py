"""Old data never looks live. The page's clock stands still here, and moves only when a test moves it."""

import pytest
import samples
from playwright.sync_api import Page, expect
from scripted import ScriptedApi

NOON = 1_800_000_000
# Longer than the page takes to redraw, and shorter than it waits between polls.
REDRAW_MS = 600


@pytest.fixture(autouse=True)
def stopped_clock(page: Page):
    page.clock.install(time=NOON - 3600)
    page.clock.pause_at(NOON)


def badges(page: Page):
    return page.locator(".card .badge")


def set_hidden(page: Page, hidden: bool):
    """Headless Chromium never hides a page by itself."""
    page.evaluate(
        """value => {
            Object.defineProperty(document, "hidden", {value, configurable: true});
            document.dispatchEvent(new Event("visibilitychange"));
        }""",
        hidden,
    )


@pytest.fixture
def two_batteries(page: Page, api: ScriptedApi):
    """One reading has 2 s left to live, and the other a minute."""
    api.show([samples.tower("brief", age_s=3, stale_after_s=5), samples.tower("lasting")])
    expect(badges(page)).to_have_text(["Normal", "Normal"])


pytestmark = pytest.mark.usefixtures("two_batteries")


def test_while_requests_hang_each_reading_runs_out_on_time_and_then_the_page(page: Page, api: ScriptedApi):
    api.hanging = True
    page.clock.run_for(1900)
    expect(badges(page)).to_have_text(["Normal", "Normal"])
    page.clock.run_for(700)
    expect(badges(page)).to_have_text(["Not live", "Normal"])
    page.clock.run_for(3000)
    expect(badges(page)).to_have_text(["Not live", "Not live"])
    expect(page.locator(".outage")).to_contain_text("It did not answer in time. What you see is 5 s old.")
    expect(page).to_have_title("Not live · site-1 · cellbridge")

    api.hanging = False
    page.clock.run_for(1000)
    expect(badges(page)).to_have_text(["Normal", "Normal"])
    expect(page.locator(".outage")).to_have_count(0)


def test_an_answer_that_was_held_up_is_as_old_as_its_question(page: Page, api: ScriptedApi):
    api.hanging = True
    page.clock.run_for(4000)
    api.batteries[1]["soc_percent"] = 12
    api.release_held_poll()
    expect(page.get_by_role("link", name="lasting")).to_contain_text("12 %")
    expect(badges(page)).to_have_text(["Not live", "Normal"])


def test_a_sleep_that_stopped_the_monotonic_clock_still_ages_the_data(page: Page, api: ScriptedApi):
    api.hanging = True
    page.clock.set_system_time(NOON + 600)
    page.clock.run_for(REDRAW_MS)
    expect(badges(page)).to_have_text(["Not live", "Not live"])
    expect(page.locator(".outage")).to_contain_text("10 min old")


def test_setting_the_wall_clock_back_does_not_keep_data_fresh(page: Page, api: ScriptedApi):
    api.hanging = True
    page.clock.set_system_time(NOON - 600)
    page.clock.run_for(2600)
    expect(badges(page)).to_have_text(["Not live", "Normal"])


def test_a_page_that_was_hidden_is_not_live_until_a_new_answer(page: Page, api: ScriptedApi):
    api.hanging = True
    set_hidden(page, True)
    expect(badges(page)).to_have_text(["Not live", "Not live"])
    set_hidden(page, False)
    page.clock.run_for(REDRAW_MS)
    expect(badges(page)).to_have_text(["Not live", "Not live"])
    api.release_held_poll()
    expect(badges(page)).to_have_text(["Normal", "Normal"])


@pytest.mark.parametrize(
    ("status", "words"), [(502, "The answer was HTTP 502."), (200, "Something else answered in its place.")]
)
def test_a_proxys_own_page_counts_as_losing_the_gateway(page: Page, status: int, words: str):
    page.route("**/api/v1/**", lambda route: route.fulfill(status=status, body="<h1>Sign in</h1>"))
    page.clock.run_for(1000)
    expect(page.locator(".outage")).to_contain_text(words)
    expect(badges(page)).to_have_text(["Not live", "Not live"])


def test_an_answer_that_cannot_be_drawn_takes_the_old_picture_away(page: Page, api: ScriptedApi):
    api.batteries[0]["voltage_v"] = "a lot"
    page.clock.run_for(1000)
    expect(page.get_by_text("This page cannot show the gateway's answer")).to_be_visible()
    expect(badges(page)).to_have_count(0)

    api.batteries[0]["voltage_v"] = 66.5
    page.clock.run_for(1000)
    expect(badges(page)).to_have_text(["Normal", "Normal"])
