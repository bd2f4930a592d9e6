"""Hooks for MkDocs, which add the README, the notebooks and a reference to the manual's pages."""

import importlib
import inspect
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
MODULES = ["jaxfpt", *(f"jaxfpt.{x}" for x in ("models", "delays", "bayes", "plots", "extend"))]


class ExamplesAsCode(griffe.Extension):
    """Griffe shows a docstring's examples as code only under a heading in the plural."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def reference(name):
    """A page that asks mkdocstrings for each public name of a module."""
    module = importlib.import_module(name)
    lines = [f"# {name}", "", inspect.getdoc(module), ""]
    for public in sorted(module.__all__, key=str.lower):
        value = getattr(module, public)
        if inspect.ismodule(value):
            lines += [f"## {public}", "", f"See [{value.__name__}]({value.__name__}.md).", ""]
        elif name == "jaxfpt.bayes" and public in ("DDM", "Diffusion", "Wald"):
            lines += [f"## {public}", "", "A `FirstPassage` with that process's arguments.", ""]
        else:
            is_defined = inspect.isclass(value) or inspect.isfunction(value)
            home = value.__module__ if is_defined else name
            lines += [f"::: {home}.{public}", ""]
    return "\n".join(lines)


def on_config(config):
    config.nav += [
        {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]},
        {"Every function": [{name: f"api/{name}.md"} for name in MODULES]},
    ]


def on_files(files, config):
    pages = {
        place: (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        for place, name in (("index.md", "README.md"), ("CHANGELOG.md", "CHANGELOG.md"))
    }
    pages |= {f"api/{name}.md": reference(name) for name in MODULES}
    for path in NOTEBOOKS:
        text, made = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = text.replace("](../docs/", "](../")
        pages |= {f"notebooks/{name}": picture for name, picture in made["outputs"].items()}
    for place, content in pages.items():
        files.append(File.generated(config, place, content=content))


def on_page_markdown(markdown, page, **_):
    """Point the links to notebooks, which are outside docs/, at the pages made from them."""
    up = "../" * page.file.src_uri.count("/")
    return re.sub(r"\]\([./]*(?:notebooks/)?(\w+)\.ipynb\)", rf"]({up}notebooks/\1.md)", markdown)
