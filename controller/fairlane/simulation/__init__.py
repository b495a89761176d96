"""The flow-level simulator, and the studies that repeat the papers' experiments."""
