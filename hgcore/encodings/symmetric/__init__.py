"""The paper's encoding, and its own circuits."""
