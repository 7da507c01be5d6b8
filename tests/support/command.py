"""The command line, run in this process."""

import contextlib
import io
import json
import sys
from typing import NamedTuple
from unittest import mock

from gpuloss import cli


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["gpuloss", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            cli.main()
        except SystemExit as end:
            return Outcome(end.code, out.getvalue(), err.getvalue())
    raise AssertionError("the command did not exit")


def json_of(*arguments):
    outcome = run(*arguments, "--json")
    assert (outcome.status, outcome.err) == (0, "")
    return json.loads(outcome.out)


def refusal_of(*arguments):
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1), err
    return err
