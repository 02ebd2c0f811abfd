"""What import-linter cannot check about the shape of the source."""

import graphlib

import grimp


def test_no_import_leads_back_to_its_module():
    """Imports inside functions and imports for type checking count too."""
    graph = grimp.build_graph("parsim", cache_dir=None)
    modules = graph.modules - {"parsim"}
    imports = {name: graph.find_modules_directly_imported_by(name) & modules for name in modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(modules)
