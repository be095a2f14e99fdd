"""Print pip constraints that pin each dependency to the lowest version that we allow."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["full"]:
    print(re.sub(r">=([^,]+).*", r"==\1", requirement))
