"""Chromium, and a demo gateway to load the page from."""

import shutil

import pytest
from playwright.sync_api import Browser, Page, expect, sync_playwright
from rig.environment import child_environment
from rig.workshop import PATIENCE_SECONDS, Workshop
from scripted import ScriptedApi

QUIET_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]

expect.set_options(timeout=PATIENCE_SECONDS * 1000)


@pytest.fixture(scope="session")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need chromium on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET_FLAGS, env=child_environment())


@pytest.fixture
def page(browser: Browser):
    """Fails its test on any uncaught error or breach of the content security policy."""
    page = browser.new_page()
    faults: list[str] = []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda line: faults.append(line.text) if "Security Policy" in line.text else None)
    yield page
    page.unroute_all(behavior="ignoreErrors")
    page.close()
    assert faults == []


@pytest.fixture(scope="session")
def demo_url(tmp_path_factory: pytest.TempPathFactory):
    with Workshop(tmp_path_factory.mktemp("demo")) as workshop:
        yield workshop.demo()


@pytest.fixture
def api(page: Page, demo_url: str) -> ScriptedApi:
    return ScriptedApi(page, demo_url)
