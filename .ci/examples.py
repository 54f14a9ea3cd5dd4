"""Runs the Python examples of the README and the manual. Each page continues from the README."""

import re
import sys
from pathlib import Path

root = Path(__file__).parent.parent
sys.path.insert(0, str(root))  # For `models`, as in a clone.
blocks = {
    page: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    for page in [root / "README.md", *sorted(root.glob("docs/*.md"))]
}
readme: dict = {}
for page, examples in blocks.items():
    names = readme if page.name == "README.md" else dict(readme)
    for example in examples:
        print(f"--- {page.name}")
        exec(compile(example, str(page), "exec"), names)
