"""The per-packet data path: a process on a switch's service port that splits, reorders and marks.

Nothing here imports NumPy or Typer, so that a splitter starts within a heartbeat.
"""
