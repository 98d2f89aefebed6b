"""CI has time for the examples of the tutorial. PAGES='*.md' runs those of every page."""

import os
import re

import pytest
import yaml

from scripts.examples import run_examples
from smcstudy import __all__ as exported
from tests.helpers import ROOT, summary

ALL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [page for page in ALL if page.match(os.environ.get("PAGES", "tutorial.md"))],
    ids=lambda page: page.name,
)
def test_the_examples_run_and_give_the_tutorials_numbers(page, tmp_path):
    run_examples(page, tmp_path)
    if page.name == "tutorial.md":
        said = re.search(
            r"about ([\d.]+), and its interval runs from ([\d.]+) to ([\d.]+):", page.read_text()
        )
        fit, profile = (summary(tmp_path / "outputs" / name) for name in ("fit", "profile"))
        found = fit["theta"]["drift_sd"], profile["profile"]["low"], profile["profile"]["high"]
        assert found == pytest.approx(list(map(float, said.groups())), abs=0.02)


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
