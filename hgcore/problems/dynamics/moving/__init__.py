"""Noisy flows in a frame that moves with their mean and covariance."""
