"""An experiment's results as tables, JSON, CSV and a web page."""
