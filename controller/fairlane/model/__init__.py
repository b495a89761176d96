"""Networks, classes, flows and units. Imports nothing else of Fairlane."""
