"""Draw the pages' pictures again: `python docs/images/make.py`.

growth.png and calibration.png come from the studies in benchmarks/.
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

IMAGES = Path(__file__).resolve().parent
PAGES = (
    IMAGES.parents[1] / "README.md",
    IMAGES.parent / "tutorial.md",
    IMAGES.parent / "checks.md",
)

if __name__ == "__main__":
    for page in PAGES:
        blocks = re.findall(
            r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
        )
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(blocks), {})
            for picture in Path().glob("*.png"):
                shutil.copy(picture, IMAGES)
