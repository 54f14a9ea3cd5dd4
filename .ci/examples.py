"""Runs the Python examples of the pages that are named, each page by itself, on whichever jaxtt is installed."""

import re
import sys
from pathlib import Path

for page in map(Path, sys.argv[1:]):
    print(f"--- {page}")
    names: dict = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(compile(example, str(page), "exec"), names)
