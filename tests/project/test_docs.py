"""The manual's code runs, its links lead somewhere, and it covers every public name."""

import re
import shlex
import shutil

import pytest

import gpusketch as gs
from gpusketch.cli import main

from ..cli.test_cli import run
from ..datasets import ROOT
from .test_packaging import python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pages
def test_code_runs(page, tmp_path, monkeypatch):
    """Blocks marked `py` or `text` are not run: they need a GPU, a cluster or your files."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    blocks = re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)
    assert 2 * len(blocks) == page.read_text().count("```")
    assert {language for language, _ in blocks} <= {"python", "sh", "py", "text"}
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^gpusketch (.*)", code, re.MULTILINE) if language == "sh" else ():
            result = run(*shlex.split(line, comments=True))
            assert result.exit_code == 0, result.output


@pages
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_covers_the_public_surface():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "cli.md"))
    names = [*gs.__all__, *gs.bounds.__all__, *gs.metrics.__all__, *gs.plot.__all__]
    assert [name for name in names if not re.search(rf"\b{name}\b", api)] == []
    flags = {
        flag
        for command in main.commands.values()
        for option in command.params
        for flag in option.opts
        if flag.startswith("--")
    }
    assert [flag for flag in flags if flag not in commands] == []


def test_examples():
    def output(name):
        return python(ROOT / "examples" / name, PYTHONPATH=str(ROOT))

    assert "the car needs a new engine" in output("latent_semantic_indexing.py")
    assert min(map(int, re.findall(r"(\d+)%", output("image_clustering.py")))) > 65
    recalls = dict(re.findall(r"(.+): ([\d.]+)%", output("link_prediction.py")))
    assert float(recalls["  LinkPredictor"]) > float(recalls["  common neighbours"]) > 20
    assert float(recalls["Recall on the edges that it never saw"]) > float(
        recalls["  LinkPredictor"]
    )
    index = output("vector_index.py")
    assert float(re.search(r"the longest ([\d.]+)", index)[1]) <= 2
    recall, scan = map(float, re.search(r"=16: recall (.+)%, scanning (.+)% ", index).groups())
    assert (recall > 90, scan < 20) == (True, True)
    assert float(re.search(r"([\d.]+) dB", output("codebook.py"))[1]) > 21
