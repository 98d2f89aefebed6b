"""Whether the advised N does what it says."""

import tempfile

from scripts.benchmarks.contest import table
from smcstudy import advise, error_table, run_study


def on_fresh_runs() -> None:
    """The advised N, run afresh on the same record with another seed"""

    def row(model: str, target: float) -> list:
        with tempfile.TemporaryDirectory() as folder:
            common = f"model={model}", "filter=bootstrap", "cluster.in_process=true"
            sizes = "study.n_particles=[25,50,100,200,400,800,1600]"
            first = run_study(*common, sizes, f"output={folder}/first", quiet=True)
            for_error, for_likelihood = advise(first, target).n_particles.values.astype(int)
            first.observations.to_pandas().to_csv(f"{folder}/y.csv", index=False, header=False)
            fresh = run_study(
                *common,
                f"study.n_particles=[{for_error},{for_likelihood}]",
                "study.replicates=1000",
                "seed=1",
                f"data.path={folder}/y.csv",
                f"output={folder}/fresh",
                quiet=True,
            )
            error = error_table(fresh).headline_l2.sel(n_particles=for_error).item()
            spread = fresh.log_likelihood.sel(n_particles=for_likelihood).std().item()
        return [model, str(target), f"{for_error:,}", error / target, f"{for_likelihood:,}", spread]

    targets = {"ar1": 0.015, "stochastic_volatility": 0.02, "linear_gaussian": 0.03, "growth": 0.05}
    columns = [
        "model",
        "target error",
        "advised N",
        "error over the target",
        "N for the likelihood",
        "its sd",
    ]
    table(columns, (row(*each) for each in targets.items()))
