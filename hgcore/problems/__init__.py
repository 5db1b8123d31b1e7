"""Problems, their frames and their results."""
