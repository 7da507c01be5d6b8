"""Everything in gpuloss that depends on where the arrays live.

This package is internal: programs use the names that `gpuloss` exports.
"""
