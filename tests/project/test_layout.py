"""The rules of the layout that import-linter cannot hold."""

import ast
from pathlib import Path

import tfch_fem as tf

PACKAGE = Path(tf.__file__).parent
OF_PYOP2 = {"dof_dset", "node_set", "cell_set", "halo_valid", "dat_version", "exterior_facets"}
PUBLIC_MODULES = {"firedrake", "firedrake.petsc"}


def nodes(files):
    return [(path.name, node) for path in files for node in ast.walk(ast.parse(path.read_text()))]


def is_private(node):
    if isinstance(node, ast.ImportFrom):
        return node.module.startswith("firedrake") and node.module not in PUBLIC_MODULES
    if not isinstance(node, ast.Attribute) or ast.unparse(node.value) == "self":
        return False
    is_pythons = node.attr.endswith("__") or node.attr == "_replace"  # a named tuple's method
    return node.attr in OF_PYOP2 or (node.attr.startswith("_") and not is_pythons)


def test_firedrakes_private_names_are_used_in_one_module():
    users = {name for name, node in nodes(PACKAGE.glob("fem/**/*.py")) if is_private(node)}
    assert users == {"internals.py"}


def test_no_code_outside_schemes_compares_a_schemes_name():
    comparing = {
        name
        for name, node in nodes(PACKAGE.rglob("*.py"))
        if isinstance(node, ast.Compare)
        and {"bdf", "l1plus"} & {getattr(part, "value", None) for part in ast.walk(node)}
    }
    assert comparing == {"choice.py"}


def test_no_module_imports_the_package_above_it():
    imports = (pair for pair in nodes(PACKAGE.rglob("*.py")) if isinstance(pair[1], ast.ImportFrom))
    upward = [
        name
        for name, node in imports
        if node.module == "tfch_fem" and {*tf.__all__, "__version__"} & {a.name for a in node.names}
    ]
    assert upward == []
