"""Checks that need a tool skip on a user's machine that lacks it, and never in CI."""

import os
import shutil
import sys
from pathlib import Path

import pytest


def missing(what):
    if os.environ.get("GPULOSS_REQUIRE_TOOLS"):
        pytest.fail(f"{what} is missing, and this check is required")
    pytest.skip(f"{what} is missing")


def require_tool(name):
    beside_python = shutil.which(name, path=Path(sys.executable).parent)
    return beside_python or shutil.which(name) or missing(name)
