from dataclasses import replace

import pytest
from flask.testing import FlaskClient

from fairlane.web import openapi
from fairlane.web.app import create_app
from tests.web.browser import chromium, dashboard, poll
from tests.web.conformance import check_response, validate
from tests.web.fake_service import FakeService
from tests.web.server import Server


class ConformingClient(FlaskClient):
    """Holds every answer from a route, and every request that succeeds, to the OpenAPI document."""

    def open(self, path, *, method="GET", **options):
        response = super().open(path, method=method, **options)
        if path.startswith(("/api/", "/metrics")):
            document = openapi.document()
            route = check_response(document, method, path, response.status_code, response.json)
            if response.status_code < 300 and "json" in options:
                body = document["paths"][route][method.lower()]["requestBody"]
                validate(document, body["content"]["application/json"]["schema"], options["json"])
        return response


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def shared(browser):
    """One server and one page for many tests, as starting them takes longer than most tests."""
    with Server(FakeService()) as server:  # noqa: SIM117
        with dashboard(browser, server.address, has_touch=True) as page:
            yield server, page


@pytest.fixture
def page(shared, service, request):
    """It shows `service`, whose new name makes it drop what the test before has left."""
    server, page = shared
    service.network = replace(service.network, name=request.node.name)
    server.service.__dict__ = vars(service)
    page.set_viewport_size({"width": 1366, "height": 657})
    page.evaluate("document.getElementById('reserve').reset()")
    poll(page)
    page.locator("#network", has_text=request.node.name).wait_for()
    return page


@pytest.fixture
def service():
    return FakeService()


@pytest.fixture
def connect(service):
    def make(token=None, loopback=True):
        app = create_app(service, token, loopback)
        app.test_client_class = ConformingClient
        return app.test_client()

    return make


@pytest.fixture
def api(connect):
    return connect()


@pytest.fixture
def request_body(service):
    return {"from": service.src, "to": service.dst, "rate": "8M"}
