"""Answers the page's API requests in the gateway's place. The page itself still comes from the binary."""

import samples
from playwright.sync_api import Page, Route
from rig.wait import wait_for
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
        """Answers the two requests of one poll, once both have come. Later requests are still held."""

        def has_polled() -> bool:
            # Playwright runs route handlers only during one of its own calls.
            self._page.wait_for_timeout(0)
            return len(self._held) >= 2

        wait_for("the page to poll", has_polled)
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
