"""The backend's own special function."""

from gpuloss_backends import special

run = special.ndtr
