"""Reservations in a SQLite file. A change is on disk when its call returns."""

from __future__ import annotations

import json
import math
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fairlane.model.errors import FairlaneError
from fairlane.model.policy import Match
from fairlane.model.reservation import Reservation

SCHEMA_VERSION = 1
#: Tells Fairlane's files from other programs' databases.
APPLICATION_ID = int.from_bytes(b"Fair", "big")

_SCHEMA = """
CREATE TABLE reservations (
    id       TEXT PRIMARY KEY NOT NULL,
    src      TEXT NOT NULL,
    dst      TEXT NOT NULL,
    rate     REAL NOT NULL,  -- bit/s
    traffic  TEXT NOT NULL,  -- the match, as a JSON object
    weight   REAL NOT NULL,
    maximum  REAL,           -- bit/s; NULL: unlimited
    lifetime REAL,           -- seconds; NULL: until released
    created  REAL NOT NULL,  -- seconds since the epoch
    path     TEXT NOT NULL   -- switch names, as a JSON array
)
"""
_COLUMNS = "id, src, dst, rate, traffic, weight, maximum, lifetime, created, path"
_START_AFRESH = "It was left as it is; move it away to start with no reservations"


class ReservationStore:
    """Opens the file, or creates it. One that cannot be used is refused and left untouched."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        with self._reporting("open"):
            self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            if self.path.is_file() and self.path.stat().st_size == 1:
                # SQLite takes a file of one byte for an empty one, and would overwrite it.
                raise self._damaged("file is not a database")
            # Waiting for a lock stalls the control loop, so the wait is short.
            self._db = sqlite3.connect(
                self.path, timeout=1.0, isolation_level=None, check_same_thread=False
            )
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def load(self) -> list[Reservation]:
        """Every reservation, oldest first, expired ones included."""
        with self._reporting("read"):
            query = f"SELECT {_COLUMNS} FROM reservations ORDER BY created, id"
            rows = self._db.execute(query).fetchall()
        return [self._from_row(row) for row in rows]

    def save(self, reservation: Reservation) -> None:
        """Add the reservation, or replace the one with its id."""
        row = _to_row(reservation)
        marks = ", ".join("?" * len(row))
        with self._reporting("write"):
            self._db.execute(f"REPLACE INTO reservations ({_COLUMNS}) VALUES ({marks})", row)

    def delete(self, reservation_id: str) -> None:
        with self._reporting("write"):
            self._db.execute("DELETE FROM reservations WHERE id = ?", (reservation_id,))

    def close(self) -> None:
        self._db.close()

    def _prepare(self) -> None:
        # EXTRA also syncs the directory once the journal is gone, which is the moment of commit.
        self._db.execute("PRAGMA synchronous = EXTRA")
        if self._is_blank():
            self._db.execute("BEGIN IMMEDIATE")
            if self._is_blank():  # Another controller may have got there first.
                self._db.execute(_SCHEMA)
                self._db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                self._db.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
            self._db.execute("COMMIT")
        if self._value("PRAGMA application_id") != APPLICATION_ID:
            raise FairlaneError(f"{self.path} is another program's database; choose another file")
        version = self._value("PRAGMA user_version")
        if version > SCHEMA_VERSION:
            raise FairlaneError(
                f"{self.path} was written by a newer Fairlane (schema {version}; this one reads "
                f"up to {SCHEMA_VERSION}). Upgrade Fairlane, or choose another file"
            )
        verdict = self._value("PRAGMA integrity_check(1)")
        if verdict != "ok":
            raise self._damaged(verdict.splitlines()[-1])

    def _is_blank(self) -> bool:
        marks = ("PRAGMA application_id", "SELECT count(*) FROM sqlite_master")
        return not any(self._value(query) for query in marks)

    def _value(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]

    def _from_row(self, row: tuple[Any, ...]) -> Reservation:
        name, src, dst, rate, traffic, weight, maximum, lifetime, created, path = row
        try:
            if not (0 < rate < math.inf and 0 < weight < math.inf):
                raise ValueError("its rate or weight is out of range")
            return Reservation(
                name,
                src,
                dst,
                rate,
                match=Match(**json.loads(traffic)),
                weight=weight,
                maximum=math.inf if maximum is None else float(maximum),
                lifetime=None if lifetime is None else float(lifetime),
                created=float(created),
                path=tuple(json.loads(path)),
            )
        except (TypeError, ValueError) as error:
            raise self._damaged(f"reservation {name!r}: {error}") from None

    def _damaged(self, cause: object) -> FairlaneError:
        return FairlaneError(f"{self.path} is damaged ({cause}). {_START_AFRESH}")

    @contextmanager
    def _reporting(self, action: str) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.OperationalError) as error:
            raise FairlaneError(f"cannot {action} {self.path}: {error}") from None
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self._damaged(error) from None


def _to_row(reservation: Reservation) -> tuple[Any, ...]:
    match = {key: value for key, value in asdict(reservation.match).items() if value is not None}
    return (
        reservation.id,
        reservation.src,
        reservation.dst,
        reservation.rate,
        json.dumps(match),
        reservation.weight,
        None if math.isinf(reservation.maximum) else reservation.maximum,
        reservation.lifetime,
        reservation.created,
        json.dumps(reservation.path),
    )
