"""Bytes: OpenFlow messages, Ethernet frames, and one connection to a switch."""
