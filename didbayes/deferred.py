"""A value that few callers need, and that is therefore found only when one asks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Deferred(Generic[Value]):
    """`make` is called at most once."""

    make: Callable[[], Value]

    @cached_property
    def value(self) -> Value:
        return self.make()

    @classmethod
    def known(cls, value: Value) -> "Deferred[Value]":
        return cls(partial(_itself, value))


def _itself(value: Value) -> Value:
    return value
