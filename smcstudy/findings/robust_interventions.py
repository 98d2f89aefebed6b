"""Hu, Schön and Ljung's figure: the robust filter's interventions against N."""

import xarray as xr

from smcstudy.analysis.errors import ErrorAnalysis
from smcstudy.findings.particle_rate import add_interventions
from smcstudy.report.content import Findings, count, number

STUDY = "particle_rate"


def find(study: xr.Dataset) -> Findings:
    findings, analysis = (
        Findings("Interventions of the robust filter against N"),
        ErrorAnalysis(study),
    )
    findings.summary["n_particles"] = analysis.n
    if "interventions" not in study:
        findings.answers.append("This filter makes no interventions. Use filter=robust.")
        return findings
    add_interventions(findings, analysis)
    means = findings.summary["interventions"]
    findings.answers.append(
        f"The steps that need redraws {'fall' if means[-1] < means[0] else 'do not fall'} with N: "
        f"{number(means[0])} a run at N = {count(analysis.n[0])}, and {number(means[-1])} at N = "
        f"{count(analysis.n[-1])}. The paper says that they fall."
    )
    return findings
