"""Runs the docs' examples in order. CI has time for the tutorial; PAGES='*.md' runs them all.

A block with a title is saved as that file. Other `sh` and `python` blocks are run.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from smcstudy import __all__ as exported
from tests.helpers import ROOT

ALL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*)")?\n((?s:.*?))^```$', re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [page for page in ALL if page.match(os.environ.get("PAGES", "tutorial.md"))],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    script = ""
    for language, title, code in BLOCK.findall(page.read_text()):
        if title:
            (tmp_path / title).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / title).write_text(code)
        elif language in ("sh", "python"):
            # Python blocks build on each other, as a notebook's cells do.
            script += code * (language == "python")
            command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", script]
            done = subprocess.run(
                command, cwd=tmp_path, env=environment, capture_output=True, text=True
            )
            print(done.stdout)
            assert done.returncode == 0 and "plain Python, which" not in done.stderr, done.stderr


def test_the_docs_name_every_export_and_config_key_and_their_links_lead_somewhere():
    text = "".join(page.read_text() for page in ALL)
    keys = set()
    for file in ROOT.glob("conf/[cfms]*/*.yaml"):
        config = yaml.safe_load(file.read_text())
        keys |= {*config.get("study", config), file.stem}
    names = {*exported, *keys, *(file.stem for file in ROOT.glob("conf/experiment/*"))} - {
        "defaults",
        "local",
    }
    assert [name for name in sorted(names) if not re.search(rf"[`.=]{name}\b", text)] == []
    for page in ALL:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
