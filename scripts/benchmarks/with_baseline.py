"""The entry of an earlier release of smcstudy, from the folder that SMCSTUDY_BASELINE names."""

import importlib
import os
import sys

from scripts.benchmarks.serving import serve, use_one_core

if __name__ == "__main__":
    sys.path.insert(0, os.environ["SMCSTUDY_BASELINE"])
    # These have since moved to other folders.
    sys.modules["smcstudy.configs.config"] = importlib.import_module("smcstudy.app.config")
    sys.modules["smcstudy.jobs.job"] = importlib.import_module("smcstudy.app.job")
    from scripts.benchmarks.with_smcstudy import prepare

    use_one_core()
    serve(prepare)
