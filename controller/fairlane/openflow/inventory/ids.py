"""Numbers for labels, hosts, classes, groups and meters."""

from __future__ import annotations

import zlib
from collections.abc import Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)

#: Numbers to try from the hash on. A pool so full that all are taken lists its spare ones.
_TRIES = 32


class IdPool(Generic[Key]):
    """Numbers from `first` to `last`.

    A key's number is a hash of the key where that is free. So a restarted controller mostly
    arrives at the numbers that the switches hold, and a freed number is seldom reused at once.
    """

    def __init__(self, first: int, last: int) -> None:
        self.first, self.last = first, last
        self.numbers: dict[Key, int] = {}
        self.keys: dict[int, Key] = {}
        self._spare: list[int] = []

    def take(self, key: Key) -> int:
        """The key's number, or 0 if there is none left."""
        if key in self.numbers:
            return self.numbers[key]
        first, size, keys = self.first, self.last - self.first + 1, self.keys
        if len(keys) >= size:
            return 0
        start = zlib.crc32(repr(key).encode())
        for offset in range(start, start + _TRIES):
            if (number := first + offset % size) not in keys:
                break
        while number in keys or number > self.last:
            self._spare = self._spare or [n for n in range(first, first + size) if n not in keys]
            number = self._spare.pop()
        self.numbers[key], keys[number] = number, key
        return number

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
