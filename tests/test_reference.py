"""docs/reference.md is made from the public docstrings. Run this file as a script to write it again."""

import inspect
import re
import textwrap

import nimble_lib
from nimble_lib.pipeline.settings import checkout

PAGE = checkout() / "docs" / "reference.md"
HEAD = """# Reference

The public names of `nimble_lib`. [python.md](python.md) has examples. `python tests/test_reference.py`
makes this page from the docstrings."""


def section(title, body):
    """A numpydoc section as a list."""
    items = []
    for entry in re.split(r"\n(?=\S)", body.strip()):
        head, _, text = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        line = f"- `{name}`" + f" ({kind})" * bool(kind) + f": {' '.join(text.split())}" * bool(text)
        items.append(textwrap.fill(line, 120, subsequent_indent="  ", break_on_hyphens=False))
    return f"**{title}**\n\n" + "\n".join(items)


def entry(name, thing, level):
    parts = [f"{'#' * level} {name}"]
    if inspect.isfunction(thing):
        named = [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]
        call = f"{name}{inspect.Signature([each.replace(annotation=each.empty) for each in named])}"
        parts.append(f"```text\n{textwrap.fill(call, 110, subsequent_indent='    ')}\n```")
    summary, *sections = re.split(r"(?m)^(\w+)\n-{3,}\n", inspect.getdoc(thing))
    return "\n\n".join([*parts, summary.strip(), *map(section, sections[::2], sections[1::2])])


def reference():
    functions = [name for name in ("fit", "combine", "load", *nimble_lib.__all__) if name != "Result"]
    entries = [entry(name, getattr(nimble_lib, name), 2) for name in [*dict.fromkeys(functions), "Result"]]
    methods = {name: member for name, member in vars(nimble_lib.Result).items() if not name.startswith("_")}
    entries += [entry(f"Result.{name}", member, 3) for name, member in methods.items()]
    return "\n\n".join([HEAD, *entries]) + "\n"


def test_the_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == reference(), "Run python tests/test_reference.py."


def test_every_keyword_of_the_public_functions_is_described():
    for function in (nimble_lib.fit, nimble_lib.combine, nimble_lib.load):
        described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^(\w.*) : ", inspect.getdoc(function))))
        assert set(inspect.signature(function).parameters) <= set(described), function.__name__


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8", newline="\n")
