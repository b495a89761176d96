"""Numbers for labels, hosts, classes, groups and meters."""

from __future__ import annotations

import zlib
from collections.abc import Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)


class Pool(Generic[Key]):
    """Numbers from `first` to `last`.

    A key's number is a hash of the key where that is free. So a restarted controller mostly
    arrives at the numbers that the switches hold, and a freed number is seldom reused at once.
    """

    def __init__(self, first: int, last: int) -> None:
        self.first, self.last = first, last
        self.numbers: dict[Key, int] = {}
        self.keys: dict[int, Key] = {}

    def take(self, key: Key) -> int:
        """The key's number, or 0 if there is none left."""
        if key in self.numbers:
            return self.numbers[key]
        size = self.last - self.first + 1
        if len(self.keys) >= size:
            return 0
        offset = zlib.crc32(repr(key).encode()) % size
        while self.first + offset in self.keys:
            offset = (offset + 1) % size
        self.claim(key, self.first + offset)
        return self.first + offset

    def claim(self, key: Key, number: int) -> None:
        """Give the key this number, unless either is taken."""
        if (
            key not in self.numbers
            and number not in self.keys
            and self.first <= number <= self.last
        ):
            self.numbers[key], self.keys[number] = number, key

    def free(self, key: Key) -> None:
        self.keys.pop(self.numbers.pop(key, 0), None)
