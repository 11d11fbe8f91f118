"""A store of results that threads may share and that pickles as empty."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Cache(Generic[Key, Value]):
    """Builds each value once, however many threads ask for it."""

    def __init__(self) -> None:
        self._values: dict[Key, Value] = {}
        self._locks: dict[Key, threading.Lock] = {}

    def get(self, key: Key, build: Callable[[Key], Value]) -> Value:
        if key not in self._values:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._values:
                    self._values[key] = build(key)
        return self._values[key]

    def __contains__(self, key: Key) -> bool:
        return key in self._values

    def __reduce__(self) -> tuple[object, ...]:
        return Cache, ()
