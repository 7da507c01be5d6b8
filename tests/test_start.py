"""Importing the package does no work, so that the command can catch Ctrl-C from its start."""

import subprocess
import sys


def test_the_library_loads_at_the_first_use_of_a_name():
    program = (
        "import sys, gpuloss.__main__, gpuloss as gl\n"
        "assert not {'numpy', 'typer'} & set(sys.modules)\n"
        "assert set(dir(gl)) >= set(gl.__all__) >= {'price', 'laguerre', '__version__'}\n"
        "assert not hasattr(gl, 'prise')\n"
        "from gpuloss import *\n"
        "assert sweep is gl.sweep"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
