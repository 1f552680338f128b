"""Remember what was derived from an object for as long as that object lives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")

_DERIVED: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


def memo(owner: Any, derive: Callable[..., T], *details: Any) -> T:
    """Return `derive(owner, *details)`, computed once. The details must follow from the owner."""
    known = _DERIVED.setdefault(owner, {})
    if derive not in known:
        known[derive] = derive(owner, *details)
    return known[derive]
