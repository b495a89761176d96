"""The WSGI application: the dashboard, the API and the metrics, behind one guard."""

from __future__ import annotations

from flask import Flask, Response

from fairlane.views.service import Service
from fairlane.web import errors, guard, metrics, names
from fairlane.web.api import api_routes


def create_app(service: Service, token: str | None, loopback: bool) -> Flask:
    """`loopback` says whether the server listens on loopback only; otherwise it needs a token."""
    app = Flask(__name__)
    names.install(app)
    guard.install(app, token or None, loopback)
    errors.install(app)
    app.register_blueprint(api_routes(service), url_prefix="/api/v1")

    @app.get("/")
    def dashboard() -> Response:
        return app.send_static_file("index.html")

    @app.get("/metrics")
    def scrape() -> Response:
        return Response(metrics.render(service), content_type=metrics.CONTENT_TYPE)

    return app
