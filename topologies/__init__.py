"""Network files that ship with Fairlane."""
