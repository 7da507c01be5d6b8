"""Sequential hot loops, each with one signature and up to three forms."""

from gpuloss_backends.kernels.resolvent import resolvent_series
from gpuloss_backends.kernels.uniformization import uniformize

KERNELS = (uniformize, resolvent_series)

__all__ = ["KERNELS", "resolvent_series", "uniformize"]
