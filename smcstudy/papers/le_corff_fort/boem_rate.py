"""Le Corff and Fort's theorems: the error is O(τ_n^-1/2), and O(T_n^-1/2) with averaging."""

import xarray as xr

from smcstudy.papers.claims import slope_claim, with_claims
from smcstudy.report.content import Findings
from smcstudy.studies.block_em import report as block_em

STUDY = "block_em"


def find(study: xr.Dataset) -> Findings:
    findings = block_em.find(study)
    claims = [
        slope_claim(
            f"{kind} {name} converges as {block_em.AGAINST[kind]}^−1/2", rate.error, rate.is_spoiled
        )
        for kind, rates in findings.summary.get("rates", {}).items()
        for name, rate in rates.items()
    ]
    return with_claims(findings, claims) if claims else findings
