"""Writes schema.json of this folder, from which editors complete the settings' keys."""

import json
from pathlib import Path

from flexkin_ros.description.settings import SECTIONS

if __name__ == "__main__":
    schemas = {name: section.schema() for name, section in SECTIONS.items()}
    text = json.dumps(schemas, indent=2, ensure_ascii=False)
    Path(__file__).with_name("schema.json").write_text(text + "\n", encoding="utf-8")
