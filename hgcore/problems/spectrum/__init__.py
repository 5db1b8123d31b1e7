"""The lowest levels of a Hermitian operator."""
