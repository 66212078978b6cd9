"""The page in Chromium."""

import pytest
from playwright.sync_api import expect

from ballast.fleet.rebalance.weights import Periods, load_weights
from tests.browser import PHONE, chromium, open_page  # noqa: F401
from tests.fleet.rebalance.web.serving import PAGE_TOKEN


@pytest.fixture
def visit(site, open_page):  # noqa: F811
    def visit(token=True, **device):
        page = open_page(site.url + f"#token={PAGE_TOKEN}" * token, **device)
        expect(page.locator("#recommendations tbody tr")).to_have_count(1)
        return page

    return visit


def field(page, name):
    return page.locator(f'[name="{name}"]')


def answer(page, text):
    page.locator("#ask input").fill(text)
    page.locator("#ask input").press("Enter")


def save(page):
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#state")).to_have_text("Saved")


def test_it_shows_the_cluster_previews_a_preset_and_marks_a_mistake(visit, site):
    page = visit()
    row = page.locator("#recommendations tbody tr > *")
    expect(row).to_have_text(["<b>web</b>", "busy → calm-before", "overload", "100%"])
    expect(page.locator("#nodes tbody tr").first).to_contain_text("95 → 58%")
    expect(page.locator("#nodes tbody tr").last).to_contain_text("offline")
    assert "token" not in page.url
    page.get_by_label("Targets for").select_option("db")
    expect(page.locator("#scores tbody th")).to_have_text(["calm-now", "busy"])

    page.get_by_label("Preset", exact=True).select_option("short-term")
    expect(page.locator("#recommendations")).to_contain_text("busy → calm-now")
    expect(page.locator("#state")).to_have_text("Not saved")
    page.get_by_role("button", name="Revert").click()
    expect(page.locator("#recommendations")).to_contain_text("busy → calm-before")

    field(page, "periods.day").fill("0.4")
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#fault")).to_contain_text("sum to 1.1")
    expect(field(page, "periods.day")).to_have_attribute("aria-invalid", "true")
    expect(field(page, "weights.cpu_weight")).to_have_attribute("aria-invalid", "false")
    field(page, "periods.day").fill("0.3")
    expect(page.locator("#fault")).to_be_hidden()
    assert not site.weights.exists()


def test_weights_a_preset_and_a_penalty_are_saved_and_come_back(visit, site):
    page = visit()
    for name, share in {"current": "0.1", "day": "0.2", "week": "0.7"}.items():
        field(page, f"periods.{name}").fill(share)
    page.get_by_role("button", name="Keep as a preset").click()
    answer(page, "slow")
    page.get_by_role("button", name="Aggressive").click()
    page.get_by_role("button", name="Add weight").click()
    answer(page, "dislike")
    field(page, "weights.dislike").fill("900")
    page.locator("summary").click()
    page.get_by_role("button", name="Add penalty").click()
    answer(page, "mine")
    field(page, "penalties.mine").fill("node eq q(calm-before) ? dislike : 0")
    expect(page.locator("#scores")).to_contain_text("mine 900")
    save(page)
    weights = load_weights(str(site.weights))
    assert weights.periods == weights.presets["slow"] == Periods(0.1, 0.2, 0.7)
    assert (weights.min_suitability, weights.weights["dislike"]) == (55, 900)

    page.reload()
    expect(page.locator("#recommendations")).to_contain_text("busy → calm-now")
    expect(page.get_by_label("Preset", exact=True)).to_have_value("slow")
    page.get_by_role("button", name="Remove preset").click()
    page.get_by_role("button", name="Defaults").click()
    save(page)
    assert load_weights(str(site.weights)) == type(weights)()


def test_saving_asks_for_the_token_and_a_conflict_keeps_the_edits(visit, site):
    page = visit(token=False)
    field(page, "weights.guest_weight").fill("7")
    page.get_by_role("button", name="Save").click()
    answer(page, "not-the-right-token")
    expect(page.locator("#ask")).to_contain_text("That token is wrong.")
    answer(page, PAGE_TOKEN)
    expect(page.locator("#state")).to_have_text("Saved")
    assert load_weights(str(site.weights)).weights["guest_weight"] == 7

    site.weights.write_text("min_suitability: 10\n")
    field(page, "weights.guest_weight").fill("8")
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#fault")).to_contain_text("the file has changed")
    expect(field(page, "weights.guest_weight")).to_have_value("8")


def test_it_fits_a_phone_and_follows_the_theme(visit):
    page = visit(**PHONE, color_scheme="dark")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
    dark = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.locator("#theme").click()
    expect(page.locator("body")).not_to_have_css("background-color", dark)
