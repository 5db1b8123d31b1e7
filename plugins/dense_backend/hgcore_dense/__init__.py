"""The reference backend: the paper's formulas as matrices, independent of the circuits."""
