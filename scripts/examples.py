"""Runs the examples of one page of the docs, in order, in a folder.

A block with a title is saved as that file. Other `sh` and `python` blocks are run.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r'^```(\w+)(?: title="(.*)")?\n((?s:.*?))^```$', re.MULTILINE)


def run_examples(page: Path, folder: Path) -> None:
    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    script = ""
    for language, title, code in BLOCK.findall(page.read_text()):
        if title:
            (folder / title).parent.mkdir(parents=True, exist_ok=True)
            (folder / title).write_text(code)
        elif language in ("sh", "python"):
            # Python blocks build on each other, as a notebook's cells do.
            script += code if language == "python" else ""
            command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", script]
            done = subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, text=True
            )
            print(done.stdout)
            if done.returncode or "plain Python, which" in done.stderr:
                raise RuntimeError(f"An example of {page.name} failed:\n{code}\n{done.stderr}")


if __name__ == "__main__":
    run_examples(Path(sys.argv[1]), Path(sys.argv[2]))
