"""Reads the shapers of this machine's ports, and keeps weighted queues beneath them."""
