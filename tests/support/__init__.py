"""Independent references that several tests share."""
