"""Draw the tutorial's pictures again, by running its code: `python docs/images/make.py`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

if __name__ == "__main__":
    images = Path(__file__).resolve().parent
    page = (images.parent / "tutorial.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, images)
