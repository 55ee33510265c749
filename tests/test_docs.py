"""The documentation's code runs, and its links lead somewhere.

The `python` blocks of a page run in order, as one script, in an empty folder. A `text` block right
after one is what it prints. A block after the line `<!-- not run: REASON -->` is only compiled.
"""

import dataclasses
import inspect
import re
import runpy
import tomllib
from pathlib import Path

import pytest

import pglmm

ROOT = Path(__file__).resolve().parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(
    r"(?P<skip>^<!-- not run: [^\n]+ -->\n+)?^```python\n(?P<code>.*?)^```$"
    r"(?:\n+```text\n(?P<output>.*?)^```$)?",
    re.DOTALL | re.MULTILINE,
)
FROM_STUDIES = {"growth.png", "calibration.png"}  # scripts in benchmarks/ draw these


def read(name):
    return PAGES[name].read_text(encoding="utf-8")


def pictures(name):
    return set(re.findall(r"\]\((?:docs/)?images/(.+?)\)", read(name)))


@pytest.mark.parametrize("name", [name for name in PAGES if BLOCK.search(read(name))])
def test_a_pages_code_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = read(name), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start("code"))  # for a traceback's line numbers
        code = compile(padding + block["code"], str(PAGES[name]), "exec")
        if not block["skip"]:
            exec(code, namespace)
            printed = capsys.readouterr().out
            assert block["output"] is None or printed.split() == block["output"].split()
    if shown := pictures(name) - FROM_STUDIES:
        assert shown == {picture.name for picture in tmp_path.glob("*.png")}


def test_every_picture_is_shown_and_can_be_drawn_again():
    folder = ROOT / "docs" / "images"
    assert set().union(*map(pictures, PAGES)) == {each.name for each in folder.glob("*.png")}
    drawn = {page.name for page in runpy.run_path(str(folder / "make.py"))["PAGES"]}
    assert drawn == {name for name in PAGES if pictures(name) - FROM_STUDIES}


@pytest.mark.parametrize("name", PAGES)
def test_a_pages_links_and_pictures_exist(name):
    prose = re.sub(r"```.*?```|`[^`]*`", "", read(name), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_page_for_r_users_has_every_option():
    controls = [pglmm.SelectControl, pglmm.LambdaControl, pglmm.OptimControl, pglmm.AdaptControl]
    options = {field.name for control in controls for field in dataclasses.fields(control)}
    for function in (pglmm.glmm, pglmm.glmm_pen, pglmm.lambda_seq, pglmm.plot_mcmc):
        options |= set(inspect.signature(function).parameters)
    code = " ".join(re.findall(r"`([^`\n]+)`", read("r-users.md")))
    assert options - set(re.findall(r"\w+", code)) == set()


def test_the_architecture_page_draws_the_import_contract():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    layers = [
        row.split(" | ") for row in settings["tool"]["importlinter"]["contracts"][0]["layers"]
    ]
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page[page.index("| Folders |") :].split("\n\n")[0].splitlines()[2:]
    drawn = [re.findall(r"`(\w+)`", row.split("|")[1]) for row in table]
    assert drawn == layers[1 : layers.index(["_model"]) + 1]
