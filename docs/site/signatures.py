"""Shows the reference's signatures as a user would write them."""

from __future__ import annotations

import inspect
import re
import typing
from typing import Any

from docutils import nodes
from pydantic.fields import FieldInfo
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.pycode import ModuleAnalyzer

import cosim
from cosim.common.settings import Settings

# What the source's private aliases stand for. Sphinx would expand an array's type over several lines.
ALIASES = {
    **dict.fromkeys(("Array", "Floats", "Complexes", "Integers", "Booleans"), "ndarray"),
    "ArrayLike": "ArrayLike",
    "Table": "dict",
    "Value": "Signal | float",
    "Bounds": "tuple[Signal | float, Signal | float]",
}


def _literal(value: object) -> str:
    """A table with its default keys is shown as `Pmu()`."""
    if isinstance(value, Settings):
        given = ", ".join(f"{key}={_literal(getattr(value, key))}" for key in sorted(value.model_fields_set))
        return f"{type(value).__name__}({given})"
    if isinstance(value, tuple):
        return f"({', '.join(map(_literal, value))}{',' * (len(value) == 1)})"
    return repr(value)


def _key(name: str, field: FieldInfo) -> str:
    return name if field.is_required() else f"{name}={_literal(field.get_default(call_default_factory=True))}"


def describe_keys(app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """A table's keys are listed as its arguments, each with the docstring of its field."""
    if not (inspect.isclass(thing) and issubclass(thing, Settings)) or name.startswith("cosim.typing."):
        return
    found: dict[str, list[str]] = {}
    for owner in reversed([own for own in thing.__mro__ if issubclass(own, Settings)]):
        docstrings = ModuleAnalyzer.for_module(owner.__module__).find_attr_docs()
        found |= {key: text for (within, key), text in docstrings.items() if within == owner.__name__}
    keys = (key for key in thing.model_fields if key in found and key != "type")
    lines += ["", *(f":param {key}: {' '.join(found[key])}" for key in keys), ""]


def class_signature(app: Sphinx, kind: str, name: str, thing: Any, *rest: Any) -> tuple[str, None] | None:
    """A scenario's table shows its keys without types, since it stores other types than users give it.

    A class that only cosim builds shows no arguments.
    """
    if not inspect.isclass(thing):
        return None
    if name.startswith("cosim.typing.") or thing in (cosim.Run, cosim.Calibration):
        return "", None
    if issubclass(thing, Settings):
        keys = [_key(key, field) for key, field in thing.model_fields.items() if key != "type"]
        return f"(*, {', '.join(keys)})", None
    return None


def function_signature(
    app: Sphinx, kind: str, name: str, thing: Any, options: Any, arguments: str | None, result: str | None
) -> tuple[str, str] | None:
    """Sphinx wraps an alias that is inside another type, and `**options` need no private type."""

    def plain(text: str | None) -> str:
        return re.sub(r"TypeAliasForwardRef\('(.*?)'\)|: [~\w.]*Unpack\[.*?\]", r"\1", text or "")

    return (plain(arguments), plain(result)) if arguments else None


def drop_overloads(app: Sphinx, thing: Any, is_bound: bool) -> None:
    """A function's own signature names every argument, where its overloads have `**options`."""
    if inspect.isfunction(thing) and typing.get_overloads(thing):
        source = ModuleAnalyzer.for_module(thing.__module__)
        source.analyze()
        source.overloads.pop(thing.__qualname__, None)


def draw_dashes(app: Sphinx, page: nodes.document) -> None:
    """Sphinx puts two hyphens after a parameter's name, and leaves them to the smart quotes, which are off."""
    for text in list(page.findall(nodes.Text)):
        if text == " -- ":
            text.parent.replace(text, nodes.Text(" – "))


def link_bare_name(
    app: Sphinx, env: BuildEnvironment, node: addnodes.pending_xref, text: nodes.Element
) -> nodes.Element | None:
    """An alias, or a class that is imported only for type checkers, can reach Sphinx as a bare name."""
    target = node["reftarget"]
    if node.get("refdomain") != "py" or "." in target:
        return None
    if target in ALIASES:
        return nodes.inline(text=ALIASES[target])
    node["refspecific"] = True
    domain = env.domains.python_domain
    return domain.resolve_xref(env, node["refdoc"], app.builder, "class", target, node, text)


def setup(app: Sphinx) -> dict[str, bool]:
    app.config.autodoc_type_aliases = ALIASES
    app.connect("autodoc-process-signature", class_signature)
    app.connect("autodoc-process-signature", function_signature)
    app.connect("autodoc-process-docstring", describe_keys)
    app.connect("autodoc-before-process-signature", drop_overloads)
    app.connect("doctree-read", draw_dashes)
    app.connect("missing-reference", link_bare_name)
    return {"parallel_read_safe": True}
