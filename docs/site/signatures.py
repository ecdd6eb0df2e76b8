"""Shows the reference's signatures as a user would write them."""

from __future__ import annotations

import inspect
import typing
from typing import Any

from docutils import nodes
from pydantic.fields import FieldInfo
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.typing import stringify_annotation

import cosim
import cosim.devices
from cosim.common.settings import Settings

PUBLIC_MODULES = ("cosim", "cosim.devices")


def _literal(value: object) -> str:
    """A table with its default keys is shown as `Pmu()`."""
    if isinstance(value, Settings):
        given = ", ".join(f"{key}={_literal(getattr(value, key))}" for key in sorted(value.model_fields_set))
        return f"{type(value).__name__}({given})"
    if isinstance(value, tuple):
        return f"({', '.join(map(_literal, value))}{',' * (len(value) == 1)})"
    return repr(value)


def _key(name: str, annotation: object, field: FieldInfo) -> str:
    default = "" if field.is_required() else f" = {_literal(field.get_default(call_default_factory=True))}"
    return f"{name}: {stringify_annotation(annotation, 'smart', short_literals=True)}{default}"


def class_signature(app: Sphinx, kind: str, name: str, thing: Any, *rest: Any) -> tuple[str, None] | None:
    """A scenario's table shows its keys without their validators. A class that only cosim builds shows none."""
    if not inspect.isclass(thing):
        return None
    if issubclass(thing, Settings):
        hints = typing.get_type_hints(thing)
        keys = [_key(key, hints[key], field) for key, field in thing.model_fields.items() if key != "type"]
        return f"(*, {', '.join(keys)})", None
    is_built_by_cosim = name.rpartition(".")[0] not in PUBLIC_MODULES or thing in (
        cosim.Run,
        cosim.Calibration,
    )
    return ("", None) if is_built_by_cosim else None


def hide_private_module(app: Sphinx, domain: str, kind: str, content: addnodes.desc_content) -> None:
    for signature in content.parent.findall(addnodes.desc_signature):
        if signature.get("module") not in PUBLIC_MODULES:
            for prefix in list(signature.findall(addnodes.desc_addname)):
                signature.remove(prefix)


def link_bare_name(
    app: Sphinx, env: BuildEnvironment, node: addnodes.pending_xref, text: nodes.Element
) -> nodes.reference | None:
    """A class that is imported only for type checkers reaches Sphinx as a bare name."""
    target = node["reftarget"]
    if node.get("refdomain") != "py" or "." in target:
        return None
    node["refspecific"] = True
    domain = env.domains.python_domain
    return domain.resolve_xref(env, node["refdoc"], app.builder, "class", target, node, text)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-process-signature", class_signature)
    app.connect("object-description-transform", hide_private_module)
    app.connect("missing-reference", link_bare_name)
    return {"parallel_read_safe": True}
