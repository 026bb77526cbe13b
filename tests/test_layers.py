"""The package's imports follow the table of layers in the manual."""

import ast
import re

from tests.support import ROOT

PACKAGE = ROOT / "expgrad_jax"


def documented_rows():
    """Maps each folder or module in the table to the number of its row."""
    page = (ROOT / "docs" / "extending.md").read_text("utf-8")
    section = page.split("## The layers of the package")[1].split("\n## ")[0]
    first_cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return {
        name.removesuffix(".py"): row
        for row, cell in enumerate(first_cells)
        for name in re.findall(r"`(.*?)`", cell)
    }


def layer_in(parts, rows):
    """Returns a subfolder if it has a row of its own, and otherwise its parent."""
    return "/".join(parts[:2]) if "/".join(parts[:2]) in rows else parts[0]


def layer_of(path):
    return layer_in(path.relative_to(PACKAGE).with_suffix("").parts, documented_rows())


def imported_names(path):
    """Yields each name that a file imports, in full, even inside a function."""
    folder = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = folder[: len(folder) + 1 - node.level] if node.level else ()
            module = ".".join(filter(None, [*start, node.module]))
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imported_layers(path, rows):
    for name in imported_names(path):
        package, *parts = f"{name}.".split(".")
        if package == "expgrad_jax":
            layer = layer_in(parts, rows)
            yield layer if layer in rows else "__init__"


def test_the_table_lists_every_folder_and_module():
    assert set(documented_rows()) == set(map(layer_of, PACKAGE.rglob("*.py")))


def test_each_layer_imports_only_from_the_rows_above_it():
    rows = documented_rows()
    violations = {
        f"{path.relative_to(ROOT)} imports {layer}"
        for path in PACKAGE.rglob("*.py")
        for layer in imported_layers(path, rows)
        if layer != layer_of(path) and rows[layer] >= rows[layer_of(path)]
    }
    assert not violations


def test_the_package_does_not_import_the_experiments():
    names = {name for path in PACKAGE.rglob("*.py") for name in imported_names(path)}
    assert "experiments" not in {name.split(".")[0] for name in names}
