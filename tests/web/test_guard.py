import pytest

from fairlane.model.errors import InputError

RESERVATIONS = "/api/v1/reservations"


@pytest.mark.parametrize("token", [None, ""])
def test_an_address_beyond_loopback_needs_a_token(connect, token):
    with pytest.raises(InputError, match="needs a token"):
        connect(token, loopback=False)


def test_a_token_that_no_header_can_carry_is_refused_at_the_start(connect):
    with pytest.raises(InputError, match="ASCII"):
        connect("pass wörd")


def test_with_a_token_every_route_needs_it(connect):
    client = connect("sesame", loopback=False)
    right = {"Authorization": "Bearer sesame", "Host": "lab.example:8080"}
    for route, item in client.get("/api/v1/openapi.json", headers=right).json["paths"].items():
        for method in item.keys() - {"parameters"}:
            answer = client.open(route.format(name="x", id="x"), method=method.upper())
            assert (answer.status_code, answer.www_authenticate.type) == (401, "bearer")


@pytest.mark.parametrize(
    "header", ["Bearer sesam", "Bearer sesame1", "Basic sesame", "Bearer é", ""]
)
def test_a_wrong_token_is_refused(connect, header):
    assert connect("sesame").get("/metrics", headers={"Authorization": header}).status_code == 401


def test_the_dashboard_loads_without_the_token_under_a_strict_policy(connect):
    client = connect("sesame")
    for path in ("/", "/static/main.js"):
        answer = client.get(path, buffered=True)
        policy = answer.content_security_policy
        assert answer.status_code == 200
        assert (policy.script_src, policy.frame_ancestors) == ("'self'", "'none'")
    assert client.get("/static/..%2Fguard.py").status_code in (401, 404)
    assert client.get("/static/../guard.py").status_code == 404


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "http://localhost:3000"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "document"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "127.0.0.1.rebound.example"},
    ],
)
def test_another_sites_page_can_neither_change_nor_read(api, service, request_body, headers):
    api.post(RESERVATIONS, json={**request_body, "id": "mine", "rate": "1M"})
    assert api.post(RESERVATIONS, json=request_body, headers=headers).status_code == 403
    assert api.delete(f"{RESERVATIONS}/mine", headers=headers).status_code == 403
    assert api.get(RESERVATIONS, headers=headers).status_code == 403
    assert list(service.held) == ["mine"]


@pytest.mark.parametrize("kind", ["text/plain", "application/x-www-form-urlencoded", None])
def test_what_a_form_can_send_is_refused_with_the_remedy(api, kind):
    answer = api.post(RESERVATIONS, data="{}", content_type=kind)
    assert answer.status_code == 415
    assert "Content-Type: application/json" in answer.json["message"]


@pytest.mark.parametrize("host", ["localhost:9000", "127.0.0.1:8080", "[::1]:8080"])
def test_the_dashboards_own_requests_pass(api, request_body, host):
    headers = {"Host": host, "Origin": f"http://{host}", "Sec-Fetch-Site": "same-origin"}
    assert api.post(RESERVATIONS, json=request_body, headers=headers).status_code == 201


def test_a_link_to_the_dashboard_works_from_another_site(api):
    headers = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert api.get("/", headers=headers, buffered=True).status_code == 200
