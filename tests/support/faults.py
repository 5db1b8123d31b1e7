"""Circuits broken on purpose."""

from hgcore.circuits import Block, Gate


def remove_gates(monkeypatch, *kinds):
    """From every block, for every backend and for the export alike."""
    steps = Block.steps

    def others(block):
        return tuple(step for step in steps(block) if not (isinstance(step[0], Gate) and step[0].kind in kinds))

    monkeypatch.setattr(Block, "steps", others)
