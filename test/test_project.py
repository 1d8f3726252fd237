"""The project's own rules: its layers, its presets' URDFs and its docs' links."""

import ast
import re
import shutil
import subprocess

import pytest
from support import ROOT

import flexkin_ros

LAYERS = [
    {"description", "tables"},
    {"mechanics"},
    {"sensing"},
    {"robot", "sensor", "estimation", "planning", "control"},
    {"runtime"},
    {"simulation"},
    {"analysis", "identification", "export", "visualization"},
    {"reproduce"},
    {"nodes"},
    {"cli", "interface", "__init__", "__main__"},
]
PACKAGE = ROOT / "flexkin_ros"


def layer_of(name):
    return next((k for k, names in enumerate(LAYERS) if name in names), -1)


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down_and_only_nodes_know_ros():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for top, *rest in imports_of(path):
            assert top != "rclpy" or own == "nodes", path
            assert top != "flexkin_ros" or layer_of(rest[0]) <= layer_of(own), (path, rest)


def test_the_test_folders_mirror_the_packages():
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert {path.parent.name for path in ROOT.glob("test/*/test_*.py")} == packages


def test_the_version_is_the_same_everywhere():
    assert f"<version>{flexkin_ros.__version__}<" in (ROOT / "package.xml").read_text()
    assert f'version="{flexkin_ros.__version__}"' in (ROOT / "setup.py").read_text()


@pytest.mark.skipif(not shutil.which("check_urdf"), reason="needs check_urdf (liburdfdom-tools)")
def test_every_urdf_passes_check_urdf():
    for path in [*ROOT.glob("urdf/*.urdf"), *ROOT.glob("examples/**/*.urdf")]:
        assert subprocess.run(["check_urdf", path], capture_output=True).returncode == 0, path


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in slugs, (page.name, target, anchor)
