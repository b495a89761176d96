"""The HTTP API, its client, the metrics and the dashboard."""
