"""Checks that a view fits its screen and can be read."""

from playwright.sync_api import Page

# Text that leaves the screen or its own box, or has less than WCAG's contrast of 4.5.
UNREADABLE_TEXT = """() => {
    const channels = (colour) => colour.match(/[\\d.]+/g).map(Number);
    const luminance = (colour) => channels(colour).slice(0, 3)
        .map((c) => (c /= 255) <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4)
        .reduce((sum, c, index) => sum + c * [0.2126, 0.7152, 0.0722][index], 0.05);
    // A bar's labels stand outside it.
    const backdrop = (element) => {
        const colour = getComputedStyle(element).backgroundColor;
        const clear = channels(colour)[3] === 0 || element.matches(".bar");
        return clear ? backdrop(element.parentElement) : colour;
    };
    return [...document.querySelectorAll("#app *:not(.unseen)")]
        .filter((e) => e.checkVisibility() && [...e.childNodes].some((node) => node instanceof Text))
        .flatMap((element) => {
            const own = element.getBoundingClientRect();
            const box = element.closest(".card, .row, .tile, .panel, body").getBoundingClientRect();
            const ratio = luminance(getComputedStyle(element).color) / luminance(backdrop(element));
            const spills = !element.matches(".site, .glyph") && element.scrollWidth > element.clientWidth + 1;
            const strays = own.left < box.left || own.right > box.right;
            return [
                (spills || strays) && `${element.textContent}: overflows`,
                Math.max(ratio, 1 / ratio) < 4.5 && `${element.textContent}: faint`,
            ];
        })
        .filter(Boolean);
}"""


def assert_legible(page: Page, view: str) -> None:
    assert page.evaluate(UNREADABLE_TEXT) == [], view
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), view
