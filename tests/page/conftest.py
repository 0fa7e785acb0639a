"""Chromium, and a demo gateway to load the page from."""

import shutil

import pytest
from playwright.sync_api import Browser, Page, expect, sync_playwright
from processes import PATIENCE_S, Cellbridge
from scripted import ScriptedApi

QUIET_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]

expect.set_options(timeout=PATIENCE_S * 1000)


@pytest.fixture(scope="session")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need chromium on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET_FLAGS)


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
    ports = ["--http-port", "0", "--mqtt-port", "0", "--modbus-port", "0"]
    with Cellbridge(tmp_path_factory.mktemp("demo") / "log", "demo", *ports) as demo:
        yield demo.wait_for(r"Status page +(http://\S+)/\n")
        # Only a clean stop removes the demo's temporary directory.
        demo.process.terminate()
        demo.process.wait(PATIENCE_S)


@pytest.fixture
def api(page: Page, demo_url: str) -> ScriptedApi:
    return ScriptedApi(page, demo_url)
