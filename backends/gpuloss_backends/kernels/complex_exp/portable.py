"""The backend's own function."""

from gpuloss_backends.backend import Array, Backend


def run(backend: Backend, factor: Array, z: Array) -> Array:
    """Return ``exp(factor * z)``."""
    return backend.xp.exp(factor * z)
