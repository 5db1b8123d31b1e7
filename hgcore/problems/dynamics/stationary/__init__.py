"""The density at which a noisy flow comes to rest."""
