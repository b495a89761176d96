"""Read-only answers, for the API, `plan`, `explain` and reports."""
