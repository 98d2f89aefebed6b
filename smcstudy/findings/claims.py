"""A paper's claims, each beside what the study found."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr

from smcstudy.analysis.power_law import half_width
from smcstudy.arrays import Floats
from smcstudy.report.content import Findings, Table, with_interval


class Claim(NamedTuple):
    claim: str
    paper: str
    ours: str
    reproduces: str  # yes, no, or undecided

    def hanging_on(self, setting: str) -> "Claim":
        """No outcome can be put down to the paper, if it turns on what the paper leaves open."""
        return self._replace(ours=f"{self.ours}, with our {setting}", reproduces="undecided")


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

    def within(self, low: float, high: float) -> str:
        if low <= self.low and self.high <= high:
            return "yes"
        return "no" if self.high < low or self.low > high else "undecided"


def median_interval(values: Floats) -> Interval:
    """By order statistics, which holds for any law. Under six values give no bounds."""
    ordered = np.concatenate([[-np.inf], np.sort(values), [np.inf]])
    rank = int(np.searchsorted(bdtr(np.arange(len(values)), len(values), 0.5), 0.025, "right"))
    return Interval(np.median(values), ordered[rank], ordered[-1 - rank])


def interval(resampled: Floats, replicates: int) -> Interval:
    """From a value followed by its bootstrap resamples."""
    reach = float(half_width(resampled[1:], replicates))
    return Interval(resampled[0], resampled[0] - reach, resampled[0] + reach)


def ratio(log_ratio: Floats, replicates: int) -> Interval:
    return Interval(*np.exp(interval(log_ratio, replicates)))


def slope_claim(claim: str, fit: dict[str, Any], is_spoiled: bool = False) -> Claim:
    """The theorems are upper bounds, so an error that falls faster is no breach of them."""
    outcome = {"consistent": "yes", "faster": "yes", "slower": "no"}.get(
        fit["verdict"], "undecided"
    )
    found = str(Interval(fit["slope"], fit["low"], fit["high"]))
    return Claim(claim, "slope −0.5 or steeper", found, "undecided" if is_spoiled else outcome)


def with_claims(findings: Findings, claims: list[Claim], note: str = "") -> Findings:
    note = (
        "Intervals are 95%. A claim is undecided where its interval allows both answers, or where "
        f"it hangs on a setting that the paper does not give. {note}"
    )
    table = Table("The paper's claims", ["claim", "paper", "ours", "reproduces"], claims, note)
    findings.tables.insert(0, table)
    findings.summary["claims"] = claims
    said = {"yes": "Reproduces", "no": "Does not reproduce", "undecided": "Undecided"}
    for outcome, words in said.items():
        if those := [each.claim for each in claims if each.reproduces == outcome]:
            findings.answers.append(f"{words}: {'; '.join(those)}.")
    return findings
