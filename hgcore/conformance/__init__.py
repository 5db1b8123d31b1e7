"""The conformance suite that every backend and every encoding must pass.

Run it with `hgcore conformance`, with `run`, or in a plugin's own pytest suite:

    from hgcore.conformance import BackendTests

    class TestMine(BackendTests):
        backend = "mine"
        encoding = "symmetric"  # the default
"""

from hgcore.conformance._suite import BackendTests, run

__all__ = ["BackendTests", "run"]
