"""Fixtures that drive the Chromium on PATH. In a test module:

    from tests.browser import chromium, open_page  # noqa: F401

    def test_it(open_page):  # noqa: F811
        page = open_page(url, color_scheme="dark")   # or open_page(url, **PHONE)

Importing them in a conftest.py instead saves the noqa marks. A script error, a breach of the content security
policy or a request to another origin fails the test. Playwright keeps an event loop running while the browser
is open, so keep async tests in another module. The policy forbids `wait_for_function`: use `expect`.
"""

from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import program

PATIENCE_MS = 60_000
PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def launch(playwright):
    return playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS)


@pytest.fixture(scope="module")
def chromium():
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = launch(playwright)
        yield browser
        browser.close()


@pytest.fixture
def open_page(chromium):
    contexts, faults = [], []

    def watch(page, origin):
        def on_console(message):
            # Chromium also logs each refused request, and tests provoke those on purpose.
            if message.type == "error" and not message.text.startswith("Failed to load resource"):
                faults.append(message.text)

        def on_request(request):
            if urlsplit(request.url).netloc != origin and request.url.startswith("http"):
                faults.append(f"a request to {request.url}")

        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", on_console)
        page.on("request", on_request)

    def open_page(url, **options):
        contexts.append(chromium.new_context(**{"viewport": {"width": 1280, "height": 860}, **options}))
        page = contexts[-1].new_page()
        page.set_default_timeout(PATIENCE_MS)
        watch(page, urlsplit(url).netloc)
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults
