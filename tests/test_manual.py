"""The README, the manual and the notebooks, run as a reader would: each in a new process."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxfpt as fpt
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import prepare

ROOT = Path(__file__).parents[1]
EVERY_PAGE = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
# The short how-to pages share a process.
HOW_TO = [x for x in EVERY_PAGE if x.parent.name == "how-to" and x.stat().st_size < 4000]
PAGES = [x for x in EVERY_PAGE if x not in HOW_TO]
# These follow a notebook's cell of parameters, so that every line runs on less work.
LESS_WORK = {
    "attention": "REPLICAS = 3",
    "collapse": "PEOPLE, REPLICAS = 8, 5",
    "drugowitsch": "SWITCHES, STEPS = [0.1, 0.8], [0.05, 0.01]",
    "flanker": "PEOPLE, STARTS = [2], 1",
    "fractional": "DRAWS, TIMED_DRAWS, DEPTHS = 100, 10, [8, 20]",
    "herrmann_zucca": "DRAWS, SLICES, TOLERANCES = 2000, [5], [1e-2]",
    "learning": "PEOPLE, DRAWS = 3, 0",
    "confidence": "PEOPLE = 2",
    "stopping": "PEOPLE = 4",
    "study": "EACH_GROUP, DRAWS = 3, 60; import functools, jaxfpt.bayes as b; "
    "b.fit = functools.partial(b.fit, chains=2, warmup=100)",
    "tuerlinckx": "SAMPLES = 1",
}
# The examples that spend more time running than compiling; and the README, which runs as it is.
OPTIMISED = {
    "README",
    "bayes",
    "cluster",
    "collapse",
    "drugowitsch",
    "races",
    "study",
    "tuerlinckx",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    return re.findall(r"(?:^|&& )jaxfpt (.*)", "".join(blocks(page, "sh")), re.MULTILINE)


def name(path):
    return path.name


@pytest.fixture
def python(tmp_path, request):
    (page,) = request.node.callspec.params.values()

    def run(*arguments, folder=tmp_path, **more):
        environment = {**os.environ, "MPLBACKEND": "agg", "XDG_CACHE_HOME": str(tmp_path), **more}
        environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(page.stem not in OPTIMISED)
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        # Here the study's chains are far shorter than they need to be.
        assert page.stem == "study" or "did not converge" not in done.stderr

    return run


@pytest.mark.examples
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=name)
def test_a_notebook_runs(path, python, request):
    cells = json.loads(path.read_text())["cells"]
    code = ""
    for cell in cells:
        if cell["cell_type"] == "code":
            code += "".join(cell["source"]) + "\n"
            if "parameters" in cell["metadata"].get("tags", []):
                code += LESS_WORK[path.stem] + "\n"
    data = {"JAXFPT_DATA": request.getfixturevalue("real_data")} if "JAXFPT_DATA" in code else {}
    python("-c", code, folder=path.parent, **data)


@pytest.mark.examples
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python") or commands(x)], ids=name)
def test_the_examples_of_a_page_run(page, python, experiment, tmp_path):
    experiment.to_csv(tmp_path / "trials.csv", index=False)
    python("-c", "\n".join(blocks(page, "python")))
    for command in commands(page):
        python("-m", "jaxfpt", *shlex.split(command))


@pytest.mark.examples
@pytest.mark.parametrize("folder", [HOW_TO[0].parent], ids=name)
def test_the_examples_of_the_how_to_pages_run(folder, python, experiment, tmp_path):
    """They share a process, and so their compiled code, but no variable."""
    experiment.to_csv(tmp_path / "trials.csv", index=False)
    pages = ["\n".join(blocks(page, "python")) for page in HOW_TO]
    python("-c", f"for code in {pages!r}: exec(code, {{}})")


@pytest.mark.slow
def test_each_call_of_the_gallery_suits_a_table_with_its_columns(experiment, monkeypatch):
    """The fits are only prepared, since each model has tests of its own."""
    rng, size, fitted = np.random.default_rng(0), len(experiment), set()
    target, congruence, reward, left, right = rng.integers(2, size=(5, size))
    trials = experiment.drop(columns="subject").assign(
        target=target, congruence=2 * congruence - 1, reward=reward, left=left, right=right
    )
    series = {"looks": [[1, -1]] * size, "onsets": [[0, 0.2]] * size}
    trials = trials.assign(error=rng.normal(0, 40, size), **series)
    trials = trials.assign(ssd=np.where(left, 0.2, np.nan), rating=1 + right)

    def prepared(table, params=None, model=fpt.DDM, **options):
        prepare(table, ModelOptions(params=params, model=model, lapse=0.0, **options))
        fitted.add(model.__name__)

    monkeypatch.setattr(fpt, "fit", prepared)
    for call in blocks(page := ROOT / "docs" / "models" / "gallery.md", "py"):
        exec(call, {"fpt": fpt, "trials": trials})
    unshown = {x for x in fpt.models.__all__ if x not in fitted and x not in page.read_text()}
    assert not unshown


@pytest.mark.parametrize("page", EVERY_PAGE, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_every_public_name_and_every_page_is_listed():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "reference" / "interface.md").read_text()))
    for module in (fpt, fpt.delays, fpt.extend, fpt.models, fpt.plots, fpt.bayes):
        assert set(module.__all__) <= listed
    contents = (ROOT / "docs" / "contents.md").read_text()
    for page in (x.relative_to(ROOT / "docs") for x in EVERY_PAGE[2:] if x.stem != "contents"):
        assert f"({page.as_posix()})" in contents
