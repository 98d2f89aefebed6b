"""A paper's claims, each beside what the study found."""

from typing import Any, NamedTuple

import numpy as np

from smcstudy.analysis.power_law import half_width
from smcstudy.arrays import Floats
from smcstudy.report.content import Findings, Table, with_interval


class Claim(NamedTuple):
    claim: str
    paper: str
    ours: str
    reproduces: str  # yes, no, or undecided


class Interval(NamedTuple):
    """An estimate with its 95% interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return with_interval(*self)

    def under(self, limit: float) -> str:
        return "yes" if self.high < limit else "no" if self.low > limit else "undecided"

    def over(self, limit: float) -> str:
        return "yes" if self.low > limit else "no" if self.high < limit else "undecided"


def interval(resampled: Floats, replicates: int) -> Interval:
    """From a value followed by its bootstrap resamples."""
    reach = float(half_width(resampled[1:], replicates))
    return Interval(resampled[0], resampled[0] - reach, resampled[0] + reach)


def ratio(log_ratio: Floats, replicates: int) -> Interval:
    return Interval(*np.exp(interval(log_ratio, replicates)))


def yes_or_no(holds: bool | np.bool_) -> str:
    return "yes" if holds else "no"


def slope_claim(claim: str, fit: dict[str, Any], is_spoiled: bool = False) -> Claim:
    """The theorems are upper bounds, so an error that falls faster is no breach of them."""
    outcome = {"consistent": "yes", "faster": "yes", "slower": "no"}.get(
        fit["verdict"], "undecided"
    )
    found = str(Interval(fit["slope"], fit["low"], fit["high"]))
    return Claim(claim, "slope −0.5 or steeper", found, "undecided" if is_spoiled else outcome)


def with_claims(findings: Findings, claims: list[Claim], note: str = "") -> Findings:
    note = f"Intervals are 95%; a claim is undecided where its interval allows both. {note}"
    table = Table("The paper's claims", ["claim", "paper", "ours", "reproduces"], claims, note)
    findings.tables.insert(0, table)
    findings.summary["claims"] = claims
    said = {"yes": "Reproduces", "no": "Does not reproduce", "undecided": "Undecided"}
    for outcome, words in said.items():
        if those := [each.claim for each in claims if each.reproduces == outcome]:
            findings.answers.append(f"{words}: {'; '.join(those)}.")
    return findings
