"""Answers the page's API requests in the gateway's place. The page itself still comes from the binary."""

import time

import samples
from playwright.sync_api import Page, Route
from processes import PATIENCE_S
from samples import Json


class ScriptedApi:
    def __init__(self, page: Page, url: str) -> None:
        self.batteries: list[Json] = []
        self.gateway = samples.gateway()
        self.events: list[Json] = []
        self.hanging = False
        self._held: list[Route] = []
        self._page = page
        self._url = url
        page.route("**/api/v1/**", self._handle)

    def show(self, batteries: list[Json], view: str = "") -> None:
        self.batteries = batteries
        self._page.goto(f"{self._url}/#/{view}")
        self._page.locator("h1").wait_for()

    def release_held_poll(self) -> None:
        """Answers the two requests of one poll, once both have come. Later ones go on hanging."""
        deadline = time.monotonic() + PATIENCE_S
        while len(self._held) < 2:
            assert time.monotonic() < deadline, "the page did not poll"
            # Playwright runs route handlers only during a call of its own.
            self._page.wait_for_timeout(20)
        held, self._held = self._held, []
        for route in held:
            self._answer(route)

    def _handle(self, route: Route) -> None:
        if self.hanging:
            self._held.append(route)
        else:
            self._answer(route)

    def _answer(self, route: Route) -> None:
        path = route.request.url.split("/api/v1/")[1]
        if path == "gateway":
            route.fulfill(json=self.gateway)
        elif path == "batteries":
            route.fulfill(json=self.batteries)
        else:
            battery = next(each for each in self.batteries if path == f"batteries/{each['battery']}")
            route.fulfill(json=battery | {"events": self.events})
