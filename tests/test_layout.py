"""The rules of docs/development.md, checked on the source."""

import ast
import re
from graphlib import TopologicalSorter

from tests.conftest import ROOT

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("ttpo_core", "sb3_ttpo", "llm_ttpo")
    for path in (ROOT / package).rglob("*.py")
}
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in SOURCES.items()}
NAMED_TUPLE = ("_asdict", "_replace", "_fields", "_make")  # public, for all their underscores
CONTROL = [module for module in SOURCES if module.startswith("sb3_ttpo")]


def imports_of(module):
    """Also those inside functions, and those made only for type checking."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in SOURCES else node.module for name in names)


def test_no_modules_or_sibling_folders_import_each_other():
    modules = {module: set(imports_of(module)) & SOURCES.keys() for module in SOURCES}
    assert len(list(TopologicalSorter(modules).static_order())) == len(SOURCES)
    for depth in (1, 2, 3):
        groups = {}
        for module, imported in modules.items():
            own = tuple(module.split(".")[:depth])
            others = {tuple(other.split(".")[:depth]) for other in imported}
            groups.setdefault(own, set()).update(other for other in others if other[:-1] == own[:-1] and other != own)
        TopologicalSorter(groups).prepare()
    assert not any(name.startswith("llm_ttpo") for module in CONTROL for name in imports_of(module))


def test_the_registry_is_the_only_global_that_control_changes():
    changed = set()
    for module in CONTROL:
        statements = [node for node in TREES[module].body if isinstance(node, ast.Assign | ast.AnnAssign)]
        for node in statements:
            name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            edit = rf"global {name}\b|next\({name}\)|\b{name}(\[.*\] =|\.(add|append|clear|pop|update|setdefault)\()"
            if re.search(edit, SOURCES[module].read_text(encoding="utf-8")):
                changed.add(f"{module}.{name}")
    assert changed == {"sb3_ttpo.sim.registry._registered"}


def test_the_private_names_of_other_libraries_are_used_only_where_the_manual_says():
    def is_foreign(node):
        if not isinstance(node, ast.Attribute) or not re.match("_[a-z]", node.attr):
            return False
        # Our own objects, and the model, whose protected attributes SB3 offers to its subclasses.
        return (
            not re.fullmatch(r"self|cls|super\(\)|(self\.)?model", ast.unparse(node.value))
            and node.attr not in NAMED_TUPLE
        )

    users = {module for module in CONTROL if any(map(is_foreign, ast.walk(TREES[module])))}
    users |= {module for module in SOURCES if any(name.startswith("trl.") for name in imports_of(module))}
    manual = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    assert "sb3_ttpo.compat" in users
    assert [module for module in users if f"`{SOURCES[module].relative_to(ROOT)}`" not in manual] == []
