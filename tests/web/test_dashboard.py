"""The dashboard in a real browser, against a stand-in for the controller."""

import itertools
import random

import pytest

from tests.web.browser import chromium, dashboard
from tests.web.fake_service import AWKWARD, FakeService
from tests.web.server import Server

expect = pytest.importorskip("playwright.sync_api").expect


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def attribute_of_all(page, selector, name):
    return {element.get_attribute(name) for element in page.locator(selector).all()}


def test_the_keyboard_alone_finds_why_a_flow_gets_its_rate(browser, service):
    with Server(service) as server, dashboard(browser, server.address) as page:
        expect(page.locator("#flows tr").first).to_contain_text("6.53 Mb/s")
        expect(page.locator(".lane.load-5")).to_have_attribute("data-link", "s1->s2")
        page.get_by_role("button", name="backup").focus()
        page.keyboard.press("ArrowDown")
        page.keyboard.press("Enter")
        expect(page.locator(".callout")).to_have_text("Bottleneck s1 → s2")
        assert attribute_of_all(page, ".lane.lit", "data-link") == {"s1->s2"}
        for fact in ("video gets its share", "backup", "second step", "s1 › s3 › s2", "29 s ago"):
            expect(page.locator("#explanation")).to_contain_text(fact)
        expect(page.get_by_role("button", name="video")).to_be_focused()

        page.reload()
        expect(page.locator("#why-title")).to_have_text("video")
        service.set_flows([])
        expect(page.locator("#explanation")).to_contain_text("not running")
        page.keyboard.press("Escape")
        expect(page.locator("#overview")).to_be_visible()


def test_with_its_token_the_dashboard_reserves_is_refused_and_releases(browser, service):
    with Server(service, "sesame") as server, dashboard(browser, server.address) as page:
        for token, outcome in (("wrong", "That token is wrong."), ("sesame", "Live")):
            page.get_by_label("Token", exact=True).fill(token)
            page.keyboard.press("Enter")
            expect(page.get_by_text(outcome, exact=True)).to_be_visible()
        page.get_by_text("More options").click()
        for field, value in {"from": "h1", "to": "h5", "dst_port": "80", "rate": "8M"}.items():
            page.fill(f"[name={field}]", value)
        page.keyboard.press("Enter")
        expect(page.locator("#reservations li")).to_contain_text("h1 to h5 · 8 Mb/s")
        assert [held.match.dst_port for held in service.held.values()] == [80]
        page.keyboard.press("Enter")
        expect(page.locator("#outcome")).to_have_text("s1->s2 has room for 2 Mb/s")
        page.get_by_role("button", name="Release").click()
        expect(page.locator("#reservations li")).to_have_count(0)
        assert service.held == {}


def test_it_says_when_it_has_lost_the_controller_and_recovers(browser, service):
    with Server(service) as server, dashboard(browser, server.address, color_scheme="dark") as page:
        expect(page.locator("#state")).to_have_text("Live")
        expect(page.locator("html")).to_have_attribute("data-theme", "dark")
        server.stop()
        expect(page.get_by_role("alert")).to_contain_text("Lost the controller")
        service.down.add("s1->s3")
        server.start()
        expect(page.locator(".lane.down")).to_have_attribute("data-link", "s1->s3")
        expect(page.get_by_role("alert")).to_be_hidden()


def test_names_stay_text(browser, service):
    service.set_flows([(name, service.src, service.dst, 1) for name in AWKWARD])
    service.class_records = [service.class_record(name) for name in AWKWARD]
    service.warnings = AWKWARD
    with Server(service) as server, dashboard(browser, server.address) as page:
        for name in AWKWARD:
            page.locator("#flows button").filter(has_text=name).click()
            expect(page.locator("#explanation .note")).to_contain_text(f"{name} gets")
        assert page.locator("main img, #warnings img").count() == 0


def test_a_hundred_switches_and_a_thousand_flows_stay_readable(browser, tmp_path):
    rng = random.Random(1)
    pairs = [(n, rng.randrange(max(0, n - 12), n)) for n in range(1, 100)]
    pairs += [(n, n + 7) for n in range(0, 90, 3)]
    links = ", ".join(f"{{between: [s{a}, s{b}], capacity: 100M}}" for a, b in pairs)
    hosts = ", ".join(f"h{n}: s{n}" for n in range(100))
    (tmp_path / "large.yaml").write_text(f"links: [{links}]\nhosts: {{{hosts}}}\n")
    flows = [(f"f{n}", *(f"h{h}" for h in rng.sample(range(100), 2)), 1) for n in range(1000)]
    service = FakeService(str(tmp_path / "large.yaml"), flows)

    with Server(service) as server, dashboard(browser, server.address) as page:
        expect(page.locator(".node.switch")).to_have_count(100)
        for selector, least in ((".node.switch rect", 100), (".label", 80)):
            boxes = page.locator(selector).evaluate_all(
                "all => all.map(each => each.getBoundingClientRect().toJSON())"
            )
            assert len(boxes) >= least
            assert sum(overlap(a, b) for a, b in itertools.combinations(boxes, 2)) <= 2

        page.get_by_label("Next page").click()
        expect(page.locator("#page")).to_have_text("26–50 of 1,000")
        page.get_by_label("Find a flow").fill("f777")
        page.get_by_role("button", name="f777").click()
        expect(page.locator(".callout")).to_be_visible()
        route = service.flows()[777]["paths"][0]["links"]
        assert attribute_of_all(page, ".lane.lit", "data-link") == set(route)


def overlap(a, b):
    across = min(a["right"], b["right"]) - max(a["left"], b["left"])
    down = min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])
    return across > 1 and down > 1
