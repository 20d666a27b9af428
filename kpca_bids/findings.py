"""What the app found in a run."""

from typing import Literal, Self

Level = Literal["warning", "repaired", "problem"]


class Finding(str):
    """A warning. It is its sentence, which may be reworded, and it carries a `code`, which never changes.

    Its `level` is "warning" if the results stand, "repaired" for a fault of the input that was mended,
    and "problem" if the results may be wrong. A run with a problem is never reported as a plain success.

    >>> Finding("empty-mask", "The mask is empty.").code
    'empty-mask'
    """

    code: str
    level: Level

    def __new__(cls, code: str, sentence: str, level: Level = "warning") -> Self:
        finding = super().__new__(cls, sentence)
        finding.code, finding.level = code, level
        return finding

    def __getnewargs__(self) -> tuple[str, str, Level]:  # type: ignore[override]
        return self.code, str(self), self.level


def level_of(warning: str) -> Level:
    """Give a warning's level. A plain string is a mere warning."""
    return warning.level if isinstance(warning, Finding) else "warning"


def code_of(warning: str) -> str:
    """Give a warning's code, or ``other`` for a plain string."""
    if isinstance(warning, Finding):
        return warning.code
    # Release 0.1.0 stored no codes. This is the one warning of its tables that the verdict must know.
    return "interpolated" if "scanner interpolated" in warning else "other"
