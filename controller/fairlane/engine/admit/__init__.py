"""Reserved rates: of classes, and of explicit reservations."""
