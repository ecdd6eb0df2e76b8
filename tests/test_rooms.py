"""A package uses another through names without underscores, and no files import each other in a circle."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import cosim

SOURCE = Path(cosim.__file__).parent


def private(name):
    return name.startswith("_") and not name.startswith("__")


def test_no_package_reaches_into_the_private_names_of_another():
    owners, uses = defaultdict(set), []
    for path in SOURCE.rglob("*.py"):
        room = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                owners[node.name].add(room)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                owners[node.id].add(room)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in ("self", "cls"):
                owners[node.attr].add(room)
            elif isinstance(node, ast.Attribute):
                uses.append((room, node.attr))
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("cosim"):
                uses += [("an import in " + room, alias.name) for alias in node.names]
    assert {
        (room, name) for room, name in uses if private(name) and owners[name] and room not in owners[name]
    } == set()


def imported_by(path):
    """The names that may be modules. Imports inside functions, and those for types alone, count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_files_import_each_other_in_a_circle():
    files = {
        ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in SOURCE.rglob("*.py")
    }
    imports = {
        module: {name if name in files else name.rpartition(".")[0] for name in imported_by(path)}
        for module, path in files.items()
    }
    assert "cosim.loop" in imports["cosim.simulation"]
    TopologicalSorter(imports).prepare()  # its error lists the circle
