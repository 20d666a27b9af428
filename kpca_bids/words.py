"""Counts and lists, as sentences have them."""

from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1200, "run")
    '1,200 runs'
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[object], most: int) -> str:
    """The first of some names, and how many more there are.

    >>> listed("abcde", 2)
    'a, b and 3 more'
    """
    words = list(map(str, names))
    return ", ".join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most) or "none"
