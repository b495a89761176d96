"""The controller as a process: its settings, its threads, its API server and its store."""
