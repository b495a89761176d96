"""The folder that `fairlane --python-path` prints. Keep all but `fairlane.py` out of it."""
