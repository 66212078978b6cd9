"""The dashboard in a real Chromium, against a real server."""

# ruff: noqa: F811
import re

import pytest
from playwright.sync_api import expect

from tests.browser import PHONE, chromium, open_page  # noqa: F401
from tests.e2e.site import session
from tests.server.web.sites import BEARER, TOKEN, WebSite, WideSite

MARKUP = '<img src=x onerror="document.title=1"><b>bold'
# Wider than any font that a machine might fall back to.
WIDE_FONT = "document.body.style.cssText = 'font-family: monospace; letter-spacing: 2px'"


def row(page, name):
    return page.locator(f"#host-rows [data-host^='{name}']")


def names(page):
    return page.locator("#host-rows .link")


def test_hosts_are_shown_live(site, open_page):
    site.report("fe3.example.org", load_1=3, sessions=[session(1, 5), session(2, 6)], out="/home hangs")
    for _ in range(3):
        site.ask("login 1000")
    page = open_page(site.url)
    expect(names(page)).to_have_text(["fe3", "fe1", "fe2"])
    expect(row(page, "fe3").locator(".host")).to_contain_text("/home hangs")
    expect(row(page, "fe3").locator(".sessions")).to_have_text("2")
    expect(row(page, "fe2").get_by_role("img")).to_have_accessible_name("Load peaked at 2 in the last hour")
    expect(page.locator("#stat-up")).to_have_text("2 of 3")

    site.report("fe1.example.org", load_1=7.5, cpus=6)
    site.ask("login 1000")
    expect(page.locator("#host-rows .picks")).to_have_text(["0.0%", "75.0%", "25.0%"])
    expect(page.locator("#host-rows .value")).to_have_text(["3", "7.5", "2"])
    expect(page.locator("#stat-next")).to_have_text("fe2")
    site.report("fe1.example.org", load_1=2)
    expect(page.locator("#stat-why")).to_have_text("value 2, tied with 1 other")


def test_shares_trouble_and_the_parts_of_each_value(site, open_page):
    named = {"term_busy": "load_1 / cpus", "term_full": "ram_used_bytes / ram_total_bytes"}
    assert site.reload(policy_login="busy + full", **named)
    for name, load, cpus, used in (
        ("fe1", 12.8, 64, 2),
        ("fe2", 8, 4, 2),
        ("fe3", 1, 4, 7),
        ("fe4", 0, 4, 0),
        ("fe5", 12, 4, 2),
    ):
        faults = {"path /home": "it hangs"} if name == "fe4" else {}
        site.report(
            f"{name}.example.org", load_1=load, cpus=cpus, mem=used << 30, ram_total=8 << 20, faults=faults
        )
    page = open_page(site.url)
    expect(names(page)).to_have_text(["fe4", "fe5", "fe2", "fe3", "fe1"])
    expect(page.locator("#host-rows .state")).to_have_text(
        ["degraded", "overloaded", "overloaded", "memory low", "up"]
    )
    expect(page.locator("#host-rows .cpu b")).to_have_text(["0%", "300%", "200%", "25%", "20%"])
    expect(row(page, "fe2").locator(".cpu b")).to_have_css("color", "rgb(185, 37, 44)")
    expect(row(page, "fe3").locator(".memory")).to_have_text("88%of 8 GiB")
    expect(row(page, "fe4")).to_contain_text("path /home: it hangs")
    expect(row(page, "fe1").locator(".parts")).to_have_accessible_name("busy 0.2 + full 0.25")
    row(page, "fe1").locator(".link").click()
    expect(page.locator("#host-dialog")).to_contain_text("8,388,608 kB (8 GiB)")


def test_a_host_whose_users_are_unknown_is_not_shown_as_empty(site, open_page):
    site.report("fe1.example.org", sessions=None, faults={"scan": "it hung"})
    page = open_page(f"{site.url}#token={TOKEN}")
    expect(page.locator("#lock")).to_have_text("Lock")
    row(page, "fe1").locator(".link").click()
    expect(page.locator("#host-dialog")).to_contain_text("not known who is now on fe1.example.org")


def test_users_picks_and_events_are_shown_only_while_unlocked(site, open_page):
    site.report(
        "fe1.example.org", load_1=1, sessions=[session(1, 61001, cpu=250)], accounts=[(61001, "ana", 9)]
    )
    site.api("pick", {"alias": "login", "user": "ana"})
    site.api("drain", {"host": "fe3", "reason": MARKUP}, BEARER)
    page = open_page(site.url)
    page.get_by_role("button", name="week").click()
    expect(page.locator("#history")).to_contain_text("Picks in an hour")
    expect(page.locator("#picks")).to_contain_text("Picks name users")
    page.get_by_label("Find a user").fill("ana")
    page.keyboard.press("Enter")
    page.locator("#token").fill(TOKEN)
    page.keyboard.press("Enter")
    expect(page.locator("#user-dialog .people tbody tr > *")).to_have_text(["fe1", "1", "0", "2.50", "0 B"])
    expect(page.locator("#user-dialog .log")).to_contain_text("Best then: fe1 1 · fe2 2 · fe3 3")
    page.keyboard.press("Escape")
    expect(page.locator("#picks li")).to_contain_text("ana → fe1")
    expect(page.locator("#events")).to_contain_text(MARKUP)
    row(page, "fe1").locator(".link").click()
    expect(page.locator("#host-dialog .people tbody th")).to_have_text("ana")
    page.keyboard.press("Escape")
    page.get_by_role("button", name="Lock", exact=True).click()
    expect(page.locator("body")).not_to_contain_text(re.compile(r"\bana\b|ana →|ana1"))


def test_aliases_and_every_reason_for_being_out(site, open_page):
    assert site.reload(policy_odd="1 / (load_1 - 2)", data_alias_odd="login", policy_empty="cpu")
    site.report("stray", pools=["nowhere"])
    page = open_page(site.url)
    expect(page.locator("#notices")).to_contain_text("pools of 1 host")
    page.get_by_role("link", name="odd").click()
    expect(row(page, "fe1")).to_contain_text("its value is negative")
    expect(row(page, "fe2")).to_contain_text(re.compile("zero.*last resort"))
    page.get_by_role("link", name="empty").click()
    expect(page.locator("#no-hosts")).to_contain_text("data_alias empty")
    page.go_back()
    assert site.reload(host_timeout=0.1)
    expect(row(page, "fe3")).to_contain_text("no report for")
    expect(page.locator("#stat-next")).to_have_text("No host")
    assert site.reload(policy_odd=None, policy_empty=None, policy_login=None)
    expect(page.locator("#no-alias")).to_be_visible()


def test_drain_and_undrain_by_keyboard_alone(site, open_page):
    page = open_page(site.url)
    keys = page.keyboard
    expect(names(page)).to_have_count(3)
    keys.press("/")
    for _ in range(11):  # nine headings, then the first host's name and its button
        keys.press("Tab")
    keys.press("ArrowDown")
    expect(page.get_by_role("button", name="Drain fe2.example.org")).to_be_focused()
    keys.press("Enter")
    expect(page.locator("#token")).to_be_focused()
    keys.type("wrong\n")
    expect(page.locator("#token-dialog [role=alert]")).to_contain_text("not the server's token")
    keys.press("Control+a")
    keys.type(TOKEN + "\n")
    expect(page.locator("#drain-reason")).to_be_focused()
    keys.press("Tab")
    keys.type("1 h")
    keys.press("Shift+Tab")
    keys.type("new disk\n")
    expect(row(page, "fe2")).to_contain_text("new disk · 60 min left")
    assert site.api("hosts/fe2.example.org").json["state"] == "drained"

    expect(page.get_by_role("button", name="Undrain fe2.example.org")).to_be_focused()
    expect(names(page)).to_have_text(["fe1", "fe2", "fe3"])  # the row has not moved from under the keyboard
    keys.press("Enter")
    expect(row(page, "fe2")).not_to_contain_text("drained")
    assert site.api("hosts/fe2.example.org").json["state"] == "up"


def test_a_token_in_the_link_is_taken_and_removed(site, open_page):
    page = open_page(f"{site.url}#token={TOKEN}")
    expect(page.locator("#lock")).to_have_text("Lock")
    assert page.url == site.url
    page.reload()
    page.get_by_role("button", name="Lock", exact=True).click()
    expect(page.locator("#lock")).to_have_text("Unlock")
    page.goto(f"{site.url}#token=wrong")
    expect(page.locator("#toast")).to_contain_text("not the server's")
    assert site.reload(http_token_file=None)
    page.get_by_role("button", name="Drain fe1").click()
    expect(page.locator("#toast")).to_contain_text("Set http_token_file")


def test_the_editor_shows_faults_and_the_new_ranking_and_saves_nothing(site, open_page):
    page = open_page(site.url, permissions=["clipboard-read", "clipboard-write"])
    page.get_by_role("button", name="Try a change").click()
    draft = page.get_by_label("Trial policy", exact=True)
    expect(page.locator("#term-help")).to_contain_text("Load average over 1 minute")

    draft.fill("cpu +\n(arg0 eq q(😀)) + * 2")
    expect(page.locator(".diagnostic")).to_contain_text('error, line 2, column 18: unexpected "*"')
    fault = page.locator("#draft-colours .error")
    expect(fault).to_have_text("*")
    expect(page.locator(".diagnostic .unseen")).to_have_text("(arg0 eq q(😀)) + ")
    draft.fill("cpu +")
    expect(page.locator(".diagnostic")).to_contain_text("error, column")
    draft.fill("rma")
    expect(page.locator(".diagnostic.warn")).to_contain_text('did you mean "ram"')

    draft.fill("load_1 == arg0 ? -1 :\n 9 - load_1")
    expect(page.locator("#ranking-rows th")).to_have_text(["fe3", "fe2", "fe1"])
    expect(page.locator("#ranking-rows td:nth-child(3)")).to_have_text(["▲ 2", "–", "ruled out"])  # noqa: RUF001
    page.get_by_label("Arguments").fill("3")
    expect(page.locator("#ranking-summary")).to_contain_text("fe2 would come first")
    page.get_by_role("button", name="Copy").click()
    expect(page.locator("#toast")).to_contain_text("Copied")
    assert site.ask("login 1") == "fe1.example.org"

    site.configure(policy_login=page.evaluate("navigator.clipboard.readText()").removeprefix("policy_login "))
    assert site.reload()
    assert site.ask("login 1 3") == "fe2.example.org"


def test_beyond_loopback_the_editor_asks_for_the_token(tmp_path, open_page):
    with WideSite(tmp_path) as site:
        page = open_page(site.report_three().url)
        page.get_by_role("button", name="Try a change").click()
        page.get_by_role("button", name="Enter it").click()
        page.locator("#token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(page.locator("#ranking-summary")).to_contain_text("would not change")


def test_reasons_terms_and_policies_stay_text(site, open_page):
    assert site.reload(policy_login=f"note eq q({MARKUP})")
    site.report("fe1.example.org", out=MARKUP, note=MARKUP, constructor=1)
    site.report("__proto__")
    site.api("drain", {"host": "fe2", "reason": MARKUP}, BEARER)
    page = open_page(site.url)
    expect(page.locator(".reason:not(:empty)")).to_have_text([MARKUP, MARKUP])
    expect(page.locator("#policy")).to_contain_text(MARKUP)
    expect(row(page, "__proto__")).to_be_visible()
    row(page, "fe1").locator(".link").click()
    expect(page.locator("#host-dialog .terms dd").first).to_have_text(MARKUP)
    assert page.locator("img").count() == 1
    assert page.title() == "login · Ballast"


def test_a_lost_server_is_shown_and_found_again(site, open_page):
    page = open_page(site.url)
    expect(page.locator("#live")).to_have_text("Live")
    site.stop()
    expect(page.locator("#offline")).to_contain_text("does not answer")
    site.start().report("fe4.example.org", load_1=0)
    expect(page.locator("#stat-next")).to_have_text("fe4")
    expect(page.locator("#offline")).to_be_hidden()


def with_a_long_server_name(route):
    snapshot = route.fetch(headers={}).json()
    snapshot["server"]["name"] = "w" * 253
    route.fulfill(json=snapshot)


@pytest.mark.parametrize("width", [320, 900, 1120])
def test_nothing_overflows_or_overlaps_on_a_small_screen(site, open_page, width):
    site.api("pick", {"alias": "login", "user": "w" * 200})
    site.report("a-very-long-name-" * 5 + "x.example.net", load_1=123456, out="unbroken" * 30)
    page = open_page(f"{site.url}#token={TOKEN}", **PHONE | {"viewport": {"width": width, "height": 800}})
    page.route("**/ui/snapshot*", with_a_long_server_name)
    expect(page.locator("#server")).to_contain_text("wwww")
    page.evaluate(WIDE_FONT)
    page.get_by_role("button", name="Try a change").tap()
    expect(page.locator("#ranking-rows tr")).to_have_count(3)
    expect(page.locator("#picks")).to_contain_text("wwww")
    expect(page.locator("#history .plot")).to_have_count(4)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    boxes = [cell.bounding_box() for cell in row(page, "a-very").locator("> :visible").all()]
    assert len(boxes) >= 7
    for index, one in enumerate(boxes):
        assert one["x"] + one["width"] <= width
        for other in boxes[:index]:
            assert one["x"] >= other["x"] + other["width"] - 1 or any(
                upper["y"] + upper["height"] <= lower["y"] + 1
                for upper, lower in [(one, other), (other, one)]
            )


def test_the_theme_follows_the_system_until_it_is_switched(site, open_page):
    dark, light = "rgb(12, 17, 23)", "rgb(244, 246, 248)"
    page = open_page(site.url, color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", dark)
    page.locator("#theme").click()
    page.reload()
    expect(page.locator("body")).to_have_css("background-color", light)


def test_a_thousand_hosts_are_paged_sorted_and_filtered(tmp_path, open_page):
    with WebSite(tmp_path, host_timeout="1h") as site:
        for number in range(1000):
            site.report(f"node{number}", load_1=number, cpus=2000, out="fan" if number == 500 else "")
        page = open_page(site.url)
        expect(page.locator("#page-range")).to_contain_text("50 of 1,000")
        expect(page.locator("#host-rows .chart")).to_have_count(50)
        assert page.evaluate("document.querySelectorAll('*').length") < 3500
        page.get_by_role("button", name="Next", exact=True).click()
        expect(names(page).first).to_have_text("node49")  # node500 needs attention, and is on the first page
        page.get_by_role("button", name="CPU, last hour").click()
        expect(names(page).first).to_have_text("node999")
        page.get_by_label("Filter hosts").fill("NODE77")
        expect(names(page)).to_have_count(11)
        page.get_by_label("Filter hosts").fill("")
        page.get_by_role("button", name="down 1").click()
        expect(names(page)).to_have_text(["node500"])
        page.locator("#map").click(position={"x": 2, "y": 2})
        expect(page.locator("#host-title")).to_have_text("node0")
