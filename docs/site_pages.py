"""MkDocs hooks that add the README, the changelog, the notebooks and the docstrings to the site.

Those pages are made during the build, so that each text is kept in one place only.
"""

import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
PACKAGE = "sparse_hess_jax"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def public_names() -> list[str]:
    """Returns the package's `__all__`. It is read from the source, which is not imported."""
    return sorted(map(str, griffe.load(PACKAGE, search_paths=[ROOT]).exports), key=str.lower)


def on_config(config: MkDocsConfig) -> None:
    """Lists each notebook and each public name in the navigation."""
    sections = dict(pair for item in config.nav if isinstance(item, dict) for pair in item.items())
    sections["Notebooks"] += [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]
    sections["Reference"] += [{name: _page_of(name)} for name in public_names()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Adds the generated pages and their pictures."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    contents: dict[str, str | bytes] = {
        "index.md": readme.replace("](notebooks)", f"](notebooks/{NOTEBOOKS[0].stem}.md)"),
        "changelog.md": (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "]("),
    }
    contents |= {_page_of(name): f"::: {PACKAGE}.{name}" for name in public_names()}
    for path in NOTEBOOKS:
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        contents[f"notebooks/{path.stem}.md"] = text
        contents |= {f"notebooks/{name}": image for name, image in resources["outputs"].items()}
    for location, content in contents.items():
        files.append(File.generated(config, location, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links each public name in the reference's tables to its docstring."""
    if page.file.src_uri != "reference.md":
        return markdown
    row_start = rf"^\| `({'|'.join(public_names())})\b([^`]*)`"
    return re.sub(
        row_start, lambda row: f"| [`{row[1]}{row[2]}`]({_page_of(row[1])})", markdown, flags=re.M
    )


def _page_of(name: str) -> str:
    # A class and a function may differ only in case, which some file systems do not tell apart.
    return f"{'classes' if name[0].isupper() else 'functions'}/{name}.md"
