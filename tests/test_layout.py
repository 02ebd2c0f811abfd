"""What import-linter cannot check about the shape of the source."""

import ast
import graphlib
from collections import defaultdict

import grimp
from helpers import ROOT


def test_no_name_stands_for_two_classes():
    files = defaultdict(list)
    for path in sorted((ROOT / "parsim").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                files[node.name.lstrip("_")].append(str(path.relative_to(ROOT)))
    assert {name: paths for name, paths in files.items() if len(paths) > 1} == {}


def test_no_import_leads_back_to_its_module():
    """Imports inside functions and imports for type checking count too."""
    graph = grimp.build_graph("parsim", cache_dir=None)
    modules = graph.modules - {"parsim"}
    imports = {name: graph.find_modules_directly_imported_by(name) & modules for name in modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(modules)
