"""Steady reversible flows, by the factors of H_V = Σ D†D; and the relaxation rates of any steady flow."""
