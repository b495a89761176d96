"""From the entries that switches should hold to the messages that make it so."""
