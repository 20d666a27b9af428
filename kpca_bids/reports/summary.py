"""What the top of a report says about a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kpca_bids.evaluate.verdict import judge

_OPENINGS = {
    "check": "The results may be wrong: see the problems below.",
    "repaired": "The input was repaired.",
}


@dataclass(frozen=True)
class Summary:
    """The verdicts on a run and on its denoising, as one.

    Attributes
    ----------
    outcome
        The run's, or the denoising's where nothing else is amiss.
    findings
        Pairs of a level (problem, repaired, warning or note) and a text, the gravest first.
    flags
        The denoiser's warnings, by name.
    withheld
        The reason for each figure that is not given.
    """

    outcome: str
    headline: str
    findings: list[tuple[str, str]]
    flags: list[str]
    withheld: dict[str, str]

    @property
    def concerns(self) -> list[str]:
        """The texts that are more than notes."""
        return [text for level, text in self.findings if level != "note"]


def summarise(row: Mapping[str, Any]) -> Summary:
    """Sum up a run from its QC row."""
    verdict = judge(row)
    outcome = str(verdict.denoising if verdict.outcome == "sound" else verdict.outcome)
    return Summary(
        # Release 0.1.0 said that denoising helped without measuring what it cost.
        outcome="untested" if outcome == "helped" and "withheld" not in row else outcome,
        headline=" ".join(
            filter(None, (_OPENINGS.get(verdict.outcome), verdict.denoising_headline or verdict.headline))
        ),
        findings=[(finding.level, finding) for finding in verdict.findings],
        flags=list(verdict.flags),
        withheld=dict(item.partition(": ")[::2] for item in row.get("withheld") or ()),
    )
