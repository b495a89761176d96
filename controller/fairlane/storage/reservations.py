"""Reservations in a SQLite file. A change is on disk when its call returns."""

from __future__ import annotations

import json
import math
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fairlane.model.errors import FairlaneError
from fairlane.model.policy import Match
from fairlane.model.reservation import Reservation
from fairlane.storage.claim import Claim, InUse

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
_INSERT = f"INSERT INTO reservations ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
#: Seconds to wait for another program's lock, which stalls the control loop.
_PATIENCE = 1.0
#: Seconds between tries at what could not be written.
_RETRY = 2.0
#: The bytes that the journal of the smallest change takes.
_JOURNAL = 16 * 1024
_START_AFRESH = "It was left as it is; move it away to start with no reservations"


class ReservationStore:
    """Opens the file, or creates it. One that cannot be used is refused and left untouched.

    So is one that another store has open, unless this is a `standby`: that holds nothing, and
    refuses changes, until it can `take_over`. A file that cannot be written is opened all the same.
    """

    def __init__(self, path: str | os.PathLike[str], standby: bool = False) -> None:
        self.path = Path(path).absolute()
        #: What the file should hold, and those changes that it still lacks. None: a deletion.
        self._kept: dict[str, Reservation] = {}
        self._owed: dict[str, Reservation | None] = {}
        self._failure, self._failed_at = "", -math.inf
        self._claim: Claim | None = None
        try:
            with self._reporting("open"):
                self._claim = self._open()
        except InUse as error:
            if not standby:
                raise
            self._failure = str(error)

    def take_over(self) -> list[Reservation]:
        """For a standby: the file's reservations, once, when its other user has ended."""
        if self._claim is not None:
            return []
        try:
            with self._reporting("open"):
                self._claim = self._open(patient=False)
        except FairlaneError as error:
            self._failure = str(error)
        return self.load()

    def load(self) -> list[Reservation]:
        """Every reservation, oldest first, expired ones included."""
        if self._claim is None:
            return []
        with self._reporting("read"), self._connection() as db:
            query = f"SELECT {_COLUMNS} FROM reservations ORDER BY created, id"
            stored = [self._from_row(row) for row in db.execute(query).fetchall()]
        self._kept = {reservation.id: reservation for reservation in stored}
        return stored

    def save(self, reservation: Reservation) -> None:
        """Add the reservation, or replace the one with its id."""
        self._write({reservation.id: reservation}, _PATIENCE)

    def delete(self, reservation_id: str) -> None:
        self._write({reservation_id: None}, _PATIENCE)

    def note(self, changes: Mapping[str, Reservation | None]) -> None:
        """Store what has happened whether or not it can be stored, such as an expiry (None).

        This never fails. What cannot be written is tried again by later calls.
        """
        self._owed.update(changes)
        if self._owed and time.monotonic() - self._failed_at >= _RETRY:
            with suppress(FairlaneError):
                self._write({}, 0.0)

    def trouble(self) -> str:
        """Why the file cannot be written, if that is known."""
        if cause := _disk_fault(self.path):
            return f"cannot write {self.path}: {cause}"
        return self._failure if self._owed or self._claim is None else ""

    def close(self) -> None:
        if self._claim is not None:
            self._claim.close()

    def _write(self, changes: Mapping[str, Reservation | None], patience: float) -> None:
        """All or nothing, with what is owed."""
        if self._claim is None:
            raise InUse(self._failure)
        try:
            with self._reporting("write"):
                if not self._claim.stands:
                    self._claim, lost = self._open(), self._claim
                    lost.close()
                    self._owed = {**self._kept, **self._owed}
                changes = {**self._owed, **changes}
                saved = {name: each for name, each in changes.items() if each is not None}
                with self._connection(patience) as db:
                    db.execute("BEGIN IMMEDIATE")
                    db.executemany("DELETE FROM reservations WHERE id = ?", zip(changes))
                    db.executemany(_INSERT, map(_to_row, saved.values()))
                    db.execute("COMMIT")
        except FairlaneError as error:
            self._failure, self._failed_at = str(error), time.monotonic()
            raise
        for name in changes:
            self._kept.pop(name, None)
        self._kept.update(saved)
        self._owed, self._failure, self._failed_at = {}, "", -math.inf

    def _open(self, patient: bool = True) -> Claim:
        self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        claim = Claim(self.path, patient)
        try:
            if self.path.stat().st_size == 1:
                # SQLite takes a file of one byte for an empty one, and would overwrite it.
                raise self._damaged("file is not a database")
            with self._connection() as db:
                self._prepare(db)
        except BaseException:
            claim.close()
            raise
        return claim

    @contextmanager
    def _connection(self, patience: float = _PATIENCE) -> Iterator[sqlite3.Connection]:
        """A new one each time: one that was made while the disk was read-only would stay so."""
        with closing(sqlite3.connect(self.path, timeout=patience, isolation_level=None)) as db:
            # EXTRA also syncs the directory once the journal is gone: the moment of commit.
            db.execute("PRAGMA synchronous = EXTRA")
            yield db

    def _prepare(self, db: sqlite3.Connection) -> None:
        def value(query: str) -> Any:
            return db.execute(query).fetchone()[0]

        if not value("PRAGMA application_id") and not value("SELECT count(*) FROM sqlite_master"):
            db.execute("BEGIN IMMEDIATE")
            db.execute(_SCHEMA)
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
            db.execute("COMMIT")
        if value("PRAGMA application_id") != APPLICATION_ID:
            raise FairlaneError(f"{self.path} is another program's database; choose another file")
        version = value("PRAGMA user_version")
        if version > SCHEMA_VERSION:
            raise FairlaneError(
                f"{self.path} was written by a newer Fairlane (schema {version}; this one reads "
                f"up to {SCHEMA_VERSION}). Upgrade Fairlane, or choose another file"
            )
        verdict = value("PRAGMA integrity_check(1)")
        if verdict != "ok":
            raise self._damaged(verdict.splitlines()[-1])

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
            cause = action != "read" and _disk_fault(self.path)
            raise FairlaneError(f"cannot {action} {self.path}: {cause or error}") from None
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self._damaged(error) from None


def _disk_fault(path: Path) -> str:
    """SQLite's own words for these vary with the step that fails, and seldom name the cause."""
    try:
        file = Path(os.path.realpath(path))
        disk = os.statvfs(file.parent)
        if disk.f_flag & os.ST_RDONLY:
            return "its disk is read-only"
        free = disk.f_bavail if os.geteuid() else disk.f_bfree
        full = disk.f_blocks and free * disk.f_frsize < _JOURNAL
        if full or (disk.f_files and not disk.f_ffree):
            return "its disk is full"
        if file.exists() and not os.access(file, os.W_OK):
            return "the file is read-only"
        return "" if os.access(file.parent, os.W_OK) else "its folder is read-only"
    except OSError:
        return ""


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
