"""What outlives the controller: reservations, in SQLite."""

from fairlane.storage.location import default_path
from fairlane.storage.reservations import ReservationStore

__all__ = ["ReservationStore", "default_path"]
