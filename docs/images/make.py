"""Draw the pictures of the README and the tutorial again: `python docs/images/make.py`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

if __name__ == "__main__":
    images = Path(__file__).resolve().parent
    pages = (images.parents[1] / "README.md", images.parent / "tutorial.md")
    page = "".join(each.read_text(encoding="utf-8") for each in pages)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, images)
