"""Joseph's position grid: one register of grid points for each mode."""
