"""Make the files that name images follow the images' names in the export."""

import os
from pathlib import Path
from typing import Any

#: Each image that is not simply copied, and what takes its place, if anything; from the dataset's top.
Renames = dict[Path, Path | None]


def retarget(sidecar: dict[str, Any], subject: str, renames: Renames) -> dict[str, Any]:
    """``IntendedFor`` holds BIDS URIs, which start at the dataset, or paths that start at the subject."""

    def moved(entry: Any) -> Any:
        if not isinstance(entry, str):
            return entry
        prefix, start = ("bids::", Path()) if entry.startswith("bids::") else ("", Path(subject))
        path = start / entry.removeprefix(prefix)
        if path not in renames:
            return entry
        return (new := renames[path]) and prefix + new.relative_to(start).as_posix()

    if "IntendedFor" not in sidecar:
        return sidecar
    given = sidecar["IntendedFor"]
    entries = [entry for entry in map(moved, given if isinstance(given, list) else [given]) if entry]
    unique = [entry for number, entry in enumerate(entries) if entry not in entries[:number]]
    return sidecar | {"IntendedFor": unique[0] if unique and isinstance(given, str) else unique}


def retarget_scans(table: str, folder: Path, renames: Renames) -> str:
    """Rewrite the ``scans.tsv`` of `folder`."""
    header, *rows = (line.split("\t") for line in table.splitlines() or [""])
    column, kept = header.index("filename") if "filename" in header else 0, {}
    for row in (row for row in rows if len(row) > column and row[column]):
        if new := renames.get(folder / row[column], folder / row[column]):
            row[column] = Path(os.path.relpath(new, folder)).as_posix()
            kept[row[column]] = row
    return "".join("\t".join(row) + "\n" for row in (header, *kept.values()))
