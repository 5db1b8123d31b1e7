"""Linear PDEs as sums of wave packets, each in a frame that moves with it."""
