"""Write the manual's table of codes from the registry of findings."""

import re
from pathlib import Path

from kpca_bids.findings import CODES

PAGE = Path(__file__).resolve().parents[1] / "docs/reference/codes.md"
HEAD = """<!-- Written by tools/codes_table.py. Change kpca_bids/findings.py instead. -->
# Codes

These are the codes of all findings. [The verdict](../verdict.md) explains the levels. Where two are given,
the second is for a fault that is too large or could not be mended.

| Code | Level | Meaning | What to do |
|---|---|---|---|
"""


def page() -> str:
    rows = (
        f"| `{name}` | {code.level}{', problem' * code.can_be_problem} | {code.meaning} | {code.remedy} |\n"
        for name, code in sorted(CODES.items())
    )
    return HEAD + re.sub(r"(?<= )(--[\w-]+)", r"`\1`", "".join(rows))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
