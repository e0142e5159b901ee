"""The system's own Chromium, since Playwright would have to download one."""

import shutil
import time
from collections.abc import Sequence

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import Browser, Page, Playwright

_BROWSER_START_S = 2  # for which a new Chromium keeps both cores busy by itself


def launch_chromium(playwright: Playwright, *flags: str, is_whole: bool = True) -> Browser:
    """Its headless shell saves some seconds of CPU at each start, but has no notifications."""
    program = shutil.which("chromium" if is_whole else "chromium-headless-shell")
    return playwright.chromium.launch(executable_path=program, args=flags)


def first_view_s(page: Page, url: str, selectors: Sequence[str]) -> float:
    """From the start of the navigation to the first frame that has all of these."""
    time.sleep(_BROWSER_START_S)
    page.goto(url, wait_until="commit")
    drawn_ms = page.evaluate(
        """(parts) => new Promise(function look(done) {
            const drawn = parts.every((part) => document.querySelector(part));
            requestAnimationFrame(() => (drawn ? done(performance.now()) : look(done)));
        })""",
        list(selectors),
    )
    return float(drawn_ms) / 1_000


def accessibility_faults(page: Page) -> list[str]:
    """Returns what axe-core finds serious or critical in the present view, in light and in dark."""
    faults = []
    for scheme in ("dark", "light"):
        page.emulate_media(color_scheme=scheme)
        faults += [
            f"{scheme}: {found['help']}: {node['html']}"
            for found in Axe().run(page).response["violations"]
            for node in found["nodes"]
            if found["impact"] in ("serious", "critical")
        ]
    return faults
