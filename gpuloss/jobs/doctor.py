"""The command ``doctor``: what this machine offers, and whether it computes correctly."""

import functools
import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpuloss._version import __version__
from gpuloss.display import Table
from gpuloss.jobs.formats import paragraph
from gpuloss.jobs.quantities import checked_quantity, distribution_of
from gpuloss.jobs.report import Report
from gpuloss.models.base import Model
from gpuloss.models.specimens import SPECIMENS
from gpuloss.pricing.instruments import Tranche
from gpuloss.pricing.prices import price
from gpuloss_backends import gpu
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels import KERNELS
from gpuloss_backends.kernels.kernel import AGREEMENT, Kernel, all_values
from gpuloss_backends.selector import backend_named, current_backend, usable_cores, use_backend

_LIBRARIES = ("numpy", "scipy", "numba", "array-api-compat")
_ROWS = 1024
_TRANCHES = (Tranche(0, 0.03), Tranche(0.03, 0.12))
_MODEL_AGREEMENT = 1e-9


def doctor_report() -> Report:
    """Describe the backends. Check a GPU against NumPy, or else compiled against portable code."""
    backend = current_backend()
    found = {
        "gpuloss": __version__,
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in _LIBRARIES},
        "cores": usable_cores(),
        "gpu": "; ".join(_devices()),
        "backend": backend.name,
        "threads": backend.threads,
        "memory": backend.memory,
    }
    checks = list(_checks(backend))
    shown = found | {"memory": f"{backend.memory / 2**20:,.0f} MiB of working memory"}
    reference = "portable form" if backend.name == "numpy" else "numpy"
    return Report(
        found | {"checks": checks},
        [
            "\n".join(paragraph(f"{key:18}{value}", 18) for key, value in shown.items()),
            Table(
                f"Checks, on {_ROWS:,} parameter sets",
                ["check", "result", "difference", backend.name, reference],
                [_cells(check) for check in checks],
                labels=2,
            ),
        ],
        succeeded=all(check["ok"] for check in checks),
    )


def _devices() -> Iterator[str]:
    index = 0
    while not isinstance(found := gpu.probe(index), str):
        yield f"{found.name} is {found.description}"
        index += 1
    if index == 0:
        yield f"none is usable, so auto means numpy: {found}"


def _checks(backend: Backend) -> Iterator[dict[str, Any]]:
    on_host = backend.name == "numpy"
    reference = Backend(form="portable") if on_host else backend_named("numpy")
    for kernel in KERNELS:
        run = functools.partial(_kernel_run, kernel)
        yield _compare(f"kernel {kernel.name}", run, backend, reference, AGREEMENT)
    for kind in () if on_host else SPECIMENS:
        run = functools.partial(_model_run, kind)
        yield _compare(f"model {kind}", run, backend, reference, _MODEL_AGREEMENT)


def _kernel_run(kernel: Kernel, backend: Backend) -> Callable[[], Array]:
    # The form is named outright: a fallback would hide a broken CUDA kernel.
    form = backend.form if backend.form in kernel.forms else "portable"
    return functools.partial(kernel.implementation(form), backend, *kernel.sample(backend, _ROWS))


def _model_run(kind: str, backend: Backend) -> Callable[[], Array]:
    model = SPECIMENS[kind](np.linspace(0.5, 2.0, _ROWS))
    if isinstance(model, Model):
        return lambda: price(model, _TRANCHES, maturity=5).protection_leg
    quantity = checked_quantity("quantity", model, None)
    return lambda: distribution_of(model, quantity, 5.0).stop_loss([0.0, 0.1])


def _compare(
    name: str,
    prepare: Callable[[Backend], Callable[[], Array]],
    backend: Backend,
    reference: Backend,
    allowed: float,
) -> dict[str, Any]:
    def timed(where: Backend) -> tuple[np.ndarray, float]:
        with use_backend(where):
            run = prepare(where)
            values = all_values(run())  # compiles, too
            start = time.perf_counter()
            run()
            where.synchronize()
            return values, time.perf_counter() - start

    try:
        (found, seconds), (expected, reference_seconds) = timed(backend), timed(reference)
    except Exception as error:
        fault = " ".join(f"{type(error).__name__}: {error}".split())
        return {"name": name, "ok": False, "fault": fault}
    difference = float(np.max(np.abs(found - expected)))
    return {
        "name": name,
        "ok": difference <= allowed,
        "difference": difference,
        "seconds": seconds,
        "reference_seconds": reference_seconds,
    }


def _cells(check: dict[str, Any]) -> list[str]:
    if "fault" in check:
        return [check["name"], f"FAILS: {check['fault']}", "", "", ""]
    times = [f"{1e3 * check[key]:.2f} ms" for key in ("seconds", "reference_seconds")]
    return [check["name"], "ok" if check["ok"] else "DIFFERS", f"{check['difference']:.1e}", *times]
