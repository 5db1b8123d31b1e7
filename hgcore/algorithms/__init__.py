"""Quantum algorithms on block encodings, written once for every backend."""
