"""MkDocs hooks that add the notebooks, and a reference made from the docstrings and the commands' help."""

import inspect
import re
import textwrap
from pathlib import Path

import typer
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

import jaxprog as jp
from jaxprog import cli
from jaxprog.results.predictor import Predictor
from tools.reference import MEMBERS, parameters, public_objects

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    def add(path, content):
        files.append(File.generated(config, path, content=content))

    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(notebook), {"output_files_dir": notebook.stem})
        add(f"notebooks/{notebook.stem}.md", text.replace("](../docs/", "](../"))
        for path, image in resources["outputs"].items():
            add(f"notebooks/{path}", image)

    pages = {}
    for name, thing in public_objects().items():
        pages.setdefault(page_of(name, thing), []).append(entry(name, thing))
    for title, entries in pages.items():
        add(f"api/{title.lower()}.md", "\n".join([f"# {title}\n", *entries]))
    add("api/commands.md", commands())
    return files


def on_page_markdown(markdown, **_):
    """In the repository a page links to a notebook's file, and on the site to its page."""
    return re.sub(r"\]\(\.\./(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)


def page_of(name, thing):
    if name.count(".") == 2:
        return name.split(".")[1].capitalize()
    if not inspect.isclass(thing):
        return "Functions"
    if issubclass(thing, jp.Model | Predictor):
        return "Models"
    return "Results" if parameters(thing) is None else "Parts"


def entry(name, thing):
    """A heading, a signature without annotations, the docstring and promised members, and pages with examples."""
    lines = [f"## {name}", ""]
    if (given := parameters(thing)) is not None:
        shown = ", ".join(re.sub(r"=<[^>]*>", "=...", str(each)) for each in plain(given))
        lines += ["```python", *wrapped(name, shown), "```", ""]
    if (home := getattr(thing, "__qualname__", None)) is not None:
        documented = [each for each in MEMBERS.get(thing, ()) if inspect.getdoc(routine(thing, each))]
        options = (f"      {option}: {documented or 'false'}" for option in ("members", "inherited_members"))
        lines += [f"::: {thing.__module__}.{home}", "    options:", *options, ""]
    using = re.compile(rf"```python\n[^`]*?\b{re.escape(name.replace('jp.core', 'core'))}\(")
    if pages := [page for page in sorted(ROOT.glob("docs/*.md")) if using.search(page.read_text(encoding="utf-8"))]:
        lines += ["Examples: " + ", ".join(f"[{title_of(page)}](../{page.name})" for page in pages[:5]) + ".", ""]
    return "\n".join(lines)


def plain(given):
    """The parameters as they are written in a call, with a star before those that need their names."""
    starred = False
    for each in given:
        if each.kind == each.KEYWORD_ONLY and not starred:
            yield "*"
        starred |= each.kind in (each.KEYWORD_ONLY, each.VAR_POSITIONAL)
        yield each.replace(annotation=each.empty)


def wrapped(name, shown):
    if len(name + shown) < 80:
        return [f"{name}({shown})"]
    return [f"{name}(", *textwrap.wrap(shown, 80, initial_indent="    ", subsequent_indent="    "), ")"]


def routine(kind, name):
    member = inspect.getattr_static(kind, name, None)
    is_field = name in getattr(kind, "_fields", ())
    return getattr(kind, name) if hasattr(member, "__get__") and not is_field else lambda: None


def title_of(page):
    return page.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def commands():
    lines = ["# Commands", ""]
    for name, command in typer.main.get_command(cli.app).commands.items():
        lines += [f"## jaxprog {name}", "", command.help, "", "| argument | meaning |", "| --- | --- |"]
        for each in command.params:
            flags = each.opts[0] if each.opts[0].startswith("-") else each.opts[0].upper()
            lines.append(f"| `{flags}` | {(getattr(each, 'help', None) or '').replace('|', 'or')} |")
        lines.append("")
    return "\n".join(lines)
