"""The Docker files, checked in every way that needs no engine."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
import yaml

from support.cuda import need_module
from support.market import ROOT
from support.tools import require_tool

DOCKERFILE = ROOT / "docker" / "Dockerfile"
COMPOSE = ROOT / "docker" / "compose.yaml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]


def stages():
    text = re.sub(r"(?m)^#.*", "", DOCKERFILE.read_text()).replace("\\\n", " ")
    found = [stage.strip().splitlines() for stage in re.split(r"(?m)^FROM ", text)[1:]]
    return {lines[0].split()[-1]: [line for line in lines[1:] if line] for lines in found}


def succeed(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_dockerfile_passes_hadolint():
    succeed(require_tool("hadolint"), DOCKERFILE)


def test_the_compose_file_fits_its_schema():
    succeed(require_tool("check-jsonschema"), "--builtin-schema", "vendor.compose-spec", COMPOSE)


def test_no_port_goes_beyond_loopback():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:8786:8786"]
    assert not any("network_mode" in service for service in SERVICES.values())


@pytest.mark.parametrize("image", sorted({s["build"]["target"] for s in SERVICES.values()}))
def test_an_image_drops_root_and_names_real_extras(image):
    lines = stages()[image]
    assert lines[-1] == "USER 1000"
    extras = re.search(r"\[(.*)\]", " ".join(lines).replace("${CUDA}", "cuda13"))[1].split(",")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {"cluster"} <= set(extras) <= set(project["optional-dependencies"])


def test_the_copied_files_build_a_wheel_that_runs_the_job(tmp_path):
    need_module("hatchling")
    source, site, data = (tmp_path / name for name in ("src", "site", "data"))
    source.mkdir()
    data.mkdir()
    admitted = re.findall(r"(?m)^!(.*)", (ROOT / ".dockerignore").read_text())
    pip = sys.executable, "-m", "pip"
    for verb, *words in map(shlex.split, stages()["wheel"]):
        for name in words[:-1] if verb == "COPY" else ():
            assert name in admitted
            if (ROOT / name).is_dir():
                shutil.copytree(
                    ROOT / name, source / words[-1], ignore=shutil.ignore_patterns("__py*")
                )
            else:
                shutil.copy(ROOT / name, source / words[-1])
        if verb == "RUN":
            words = [str(tmp_path) if word == "/wheels" else word for word in words[1:]]
            succeed(*pip, *words, "--no-build-isolation", "--no-index", cwd=source)
    succeed(*pip, "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl"))
    cache = tmp_path / "cache"
    here = {
        "cwd": data,
        "env": os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(cache)},
    }
    program = "import gpuloss, gpuloss_backends as b; print(gpuloss.__file__, b.__file__)"
    assert succeed(sys.executable, "-c", program, **here).count(str(site)) == 2
    command = [re.sub(r"\$\{\w+:-(.*)\}", r"\1", word) for word in SERVICES["job"]["command"]]
    succeed(sys.executable, "-m", "gpuloss", "example", command[2], **here)
    assert " 0 failed" in succeed(sys.executable, "-m", *command[:-2], **here)
    assert any(cache.rglob("*.nbi"))
