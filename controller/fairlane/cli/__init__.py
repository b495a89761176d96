"""The `fairlane` command. Modules here import heavy code inside their commands."""
