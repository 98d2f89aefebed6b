"""A table of whatever else a user's function returned."""

import numpy as np

from smcstudy.analysis.errors import ErrorAnalysis
from smcstudy.analysis.grouping import grouped
from smcstudy.report.content import Findings, Table, count, number, with_error
from smcstudy.studies.shared.outputs import EXTRA


def add_extras(findings: Findings, analysis: ErrorAnalysis, leaving_out: set[str]) -> None:
    study, rows, summary = analysis.study, [], {}
    for name, variable in study.data_vars.items():
        if variable.attrs.get("long_name") != EXTRA or name in leaving_out:
            continue
        truth = study[f"reference_{name}"].values if f"reference_{name}" in study else np.nan
        for n, cell in analysis.cells.items():
            # An array is summarised by the mean of its entries in each run.
            means = grouped(cell, [str(name)], lambda v: v.reshape(len(v), -1).mean(axis=1))
            runs, mean = means.replicates, float(means.mean())
            squares = grouped(
                cell, [str(name)], lambda v, m=mean: (v.reshape(len(v), -1).mean(axis=1) - m) ** 2
            )
            sd = float(np.sqrt(squares.mean() / (1 - 1 / np.float64(runs))))
            summary[f"{name}, N = {n}"] = {"mean": mean, "sd": sd}
            bias = number(mean - np.mean(truth)) if np.isfinite(truth).all() else ""
            rows.append(
                [str(name), count(n), with_error(mean, sd / np.sqrt(runs)), number(sd), bias]
            )
    if rows := [row for row in rows if not row[2].startswith("n/a")]:
        note = "Over the runs, ± one standard error. An array counts as the mean of its entries."
        columns = ["", "N", "mean", "standard deviation", "bias"][: 4 + any(row[4] for row in rows)]
        findings.tables.append(
            Table("Other results", columns, [r[: len(columns)] for r in rows], note)
        )
        findings.summary["extras"] = summary
