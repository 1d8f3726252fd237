"""Bounded XML: no entities and no deep nesting."""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from flexkin_ros.description.text import MAX_DEPTH, read_text
from flexkin_ros.errors import DescriptionError

MAX_BYTES = 4 * 1024 * 1024
MAX_ELEMENTS = 100_000


def read_xml(path: Path) -> tuple[str, Element]:
    """A file's text, without its XML declaration, and its root. Raises DescriptionError."""
    text = without_declaration(read_text(path, MAX_BYTES))
    try:
        return text, parse_xml(text)
    except DescriptionError as error:
        raise DescriptionError(f"{path}: {error}") from error


def without_declaration(text: str) -> str:
    """Drop the XML declaration, which may name an encoding that no longer applies."""
    return re.sub(r"\A\ufeff?\s*<\?xml\s[^>]*\?>", "", text)


def parse_xml(text: str) -> Element:
    """The tree of elements and their attributes. Raises DescriptionError."""
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    open_tags: list[str] = []
    count = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        open_tags.append(tag)
        if len(open_tags) > MAX_DEPTH:
            raise DescriptionError(f"nested deeper than the limit of {MAX_DEPTH}")
        if count > MAX_ELEMENTS:
            raise DescriptionError(f"more than the limit of {MAX_ELEMENTS} XML elements")
        builder.start(tag, attributes)

    def refuse(name: str, *_: object) -> None:
        raise DescriptionError(f"declares '{name}'; XML entities and defaults are not allowed")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: builder.end(open_tags.pop())
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise DescriptionError(f"not valid XML: {error}") from error
    return builder.close()
