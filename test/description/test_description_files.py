"""Descriptions and URDFs as people save them, and past their limits."""

import pytest

from flexkin_ros import DescriptionError, FlexkinWarning
from flexkin_ros.description import xacro_file
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.urdf import parse_urdf, read_urdf
from flexkin_ros.description.yaml_file import read_yaml

BODY = """
  <link name="base"/>
  <link name="Träger"><inertial><mass value="2"/></inertial></link>
  <joint name="j1" type="continuous">
    <parent link="base"/><child link="Träger"/><origin xyz="0 0 0.25"/>
  </joint>
"""
URDF = f'<?xml version="1.0" encoding="UTF-8"?>\n<robot name="arm">{BODY}</robot>\n'
YAML = "# 20 °C\nurdf: arm.urdf\ntcp: {link: Träger}\njoints:\n  j1: {stiffness: 7e10}\n"
XACRO = '<robot name="arm" xmlns:xacro="http://www.ros.org/wiki/xacro">{}</robot>'


def saved(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_and_line_end_reads_the_same(tmp_path, encoding, newline):
    saved(tmp_path / "arm.urdf", URDF.replace("\n", newline), encoding)
    arm = load_description(saved(tmp_path / "arm.yaml", YAML.replace("\n", newline), encoding))
    assert (arm.tcp.link, arm.links["Träger"].mass) == ("Träger", 2)
    assert (arm.joints["j1"].stiffness, arm.joints["j1"].xyz) == (7e10, (0, 0, 0.25))


def test_a_stray_byte_in_a_comment_is_harmless(tmp_path):
    (tmp_path / "a.yaml").write_bytes(b"\xef\xbb\xbfa: 1  # \xb0\n")
    assert read_yaml(tmp_path / "a.yaml") == {"a": 1}


def test_yaml_numbers_are_those_of_version_1_2(tmp_path):
    text = "{a: [7e10, 7E+10, 1e-3, .5, 010, 1_000, \u22122], no: 1:30, b: '7e10'}"
    expected = {"a": [7e10, 7e10, 1e-3, 0.5, 10, 1000, -2], "no": "1:30", "b": "7e10"}
    assert read_yaml(saved(tmp_path / "a.yaml", text)) == expected


def test_own_keys_win_over_merged_ones_and_earlier_merges_over_later(tmp_path):
    text = "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {<<: [*a, *b], x: 3}"
    assert read_yaml(saved(tmp_path / "a.yaml", text))["c"] == {"x": 3, "y": 1, "z": 2}


ALIASES = "".join(f"a{k + 1}: &a{k + 1} [{', '.join([f'*a{k}'] * 9)}]\n" for k in range(12))
BAD_YAML = {
    "line 3: duplicate key 'j1'": "joints:\n  j1: {}\n  'j1': {}\n",
    "line 2: .*spaces, not tabs": "a:\n\tb: 1\n",
    "not a finite number": "a: 1e999",
    "tag !degrees": "a: !degrees 90",
    "tag .*python": "a: !!python/tuple [1]",
    "single document": "a: 1\n---\na: 2\n",
    "limit of 256 KiB": "#" * 300_000,
    "nested deeper": "[" * 40 + "]" * 40,
    "limit of 32|nesting depth": "[" * 100_000,
    "limit of 50000 values": "a0: &a0 1\n" + ALIASES,
    "1000000 characters": f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 5000}]",
    "32 levels": "a: &a [*a]",
}


@pytest.mark.parametrize("message", BAD_YAML)
def test_bad_yaml_names_its_cause(tmp_path, message):
    with pytest.raises(DescriptionError, match=message):
        read_yaml(saved(tmp_path / "a.yaml", BAD_YAML[message]))


BAD_URDF = {
    "declares 'a'": '<!DOCTYPE r [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><robot name="&b;"/>',
    "declares 'file'": '<!DOCTYPE r [<!ENTITY file SYSTEM "other.txt">]><robot>&file;</robot>',
    "declares 'link'": '<!DOCTYPE r [<!ATTLIST link name CDATA "long">]><robot><link/></robot>',
    "nested deeper": "<a>" * 100_000,
    "100000 XML elements": "<robot>" + "<a/>" * 200_000,
    "limit of 4096 KiB": " " * 5_000_000,
    "limit of 500 links": "<robot>" + "<link/>" * 501 + "</robot>",
    "duplicate attribute": URDF.replace('name="j1"', 'name="j1" name="j2"'),
    "duplicate link 'base'": URDF.replace("<joint", '<link name="base"/><joint'),
    "joint 'j1'.*decimals take a point": URDF.replace("0.25", "0,25"),
    "must be finite": URDF.replace("0.25", "1e308"),
}


@pytest.mark.parametrize("message", BAD_URDF)
def test_a_bad_urdf_names_its_cause(tmp_path, message):
    with pytest.raises(DescriptionError, match=message):
        parse_urdf(read_urdf(saved(tmp_path / "a.urdf", BAD_URDF[message])))


def test_a_second_origin_is_reported_and_the_first_counts():
    with pytest.warns(FlexkinWarning, match="more than one <origin>"):
        tree = parse_urdf(URDF.replace("</joint>", '<origin xyz="1 1 1"/></joint>'))
    assert tree.joints["j1"].xyz == (0, 0, 0.25)


@pytest.fixture
def expand(tmp_path):
    pytest.importorskip("xacro")
    return lambda body: read_urdf(saved(tmp_path / "a.xacro", XACRO.format(body), "utf-16"))


def test_xacro_expands_macros_from_an_included_file_in_any_encoding(tmp_path, expand):
    macro = f'<xacro:macro name="arm" params="h">{BODY.replace("0.25", "${h / 2}")}</xacro:macro>'
    saved(tmp_path / "parts.xacro", XACRO.format(macro), "utf-16")
    tree = parse_urdf(expand('<xacro:include filename="parts.xacro"/><xacro:arm h="3"/>'))
    assert tree.joints["j1"].xyz == (0, 0, 1.5)


def test_xacro_refuses_entities_in_an_included_file(tmp_path, expand):
    saved(tmp_path / "parts.xacro", BAD_URDF["declares 'a'"])
    with pytest.raises(DescriptionError, match=r"parts\.xacro: declares 'a'"):
        expand('<xacro:include filename="parts.xacro"/>')


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("height", "'height' is not defined"),
        ("9**9**9", "limit of 1 s"),
        ("'a' * 10**10", "limit of 512 MiB"),
    ],
)
def test_xacro_that_fails_or_runs_away_is_stopped(expand, monkeypatch, expression, message):
    monkeypatch.setattr(xacro_file, "MAX_XACRO_SECONDS", 1)
    with pytest.raises(DescriptionError, match=message):
        expand(f'<link name="${{{expression}}}"/>')
