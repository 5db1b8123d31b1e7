"""The conformance suite that every backend must pass.

Run it with `hgcore conformance`, with `run`, or in a plugin's own pytest suite:

    from hgcore.conformance import BackendTests

    class TestMine(BackendTests):
        backend = "mine"
"""

from hgcore.conformance._suite import BackendTests, run

__all__ = ["BackendTests", "run"]
