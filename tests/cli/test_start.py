"""The program's start, before the package is loaded."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pglmm

# The signal comes as numpy is looked for, in an import that would swallow the exception.
INTERRUPTED = """
import runpy, signal, sys

class Finder:
    def find_spec(self, name, *rest):
        if name == "numpy":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("numpy failed to load") from None

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
runpy.run_module("pglmm", run_name="__main__")
"""


def test_an_interrupt_during_the_imports_ends_as_a_later_one_does():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (130, b"pglmm: error: Interrupted.\n")


def test_type_checkers_and_python_see_the_same_public_names():
    tree = ast.parse(Path(pglmm.__file__).read_text())
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    homes = {each.name: node.module for node in imports for each in node.names}
    assert set(homes) == set(pglmm.__all__) <= set(dir(pglmm))
    for name, home in homes.items():
        assert getattr(pglmm, name) is getattr(sys.modules[home], name)
    with pytest.raises(AttributeError, match="no attribute 'glm'"):
        _ = pglmm.glm
