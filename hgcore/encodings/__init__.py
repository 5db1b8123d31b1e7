"""Encodings of the truncated Hermite space in qubits."""
