"""From intent to the entries that switches should hold."""
