"""The gap of the quadratic-square potential V = x² + (x² - c)² is positive, but closes as its barrier grows.

For deep wells it follows Kramers' law, (1/π) √(V''(well) |V''(0)|) exp(-barrier).
"""

import math

import hgcore as hg
from hgcore import theory

gaps = {}
print("   c  barrier        gap    Kramers  proven bound")
for c in (0.25, 1.0, 2.0, 3.0, 4.0):
    misfit = (hg.q(0) ** 2 - c) ** 2
    levels = hg.SpectrumProblem(hg.posterior_hamiltonian(misfit), levels=2).solve(1e-10).eigenvalues
    depth = max(c - 0.5, 0)
    gaps[c] = levels[1] - levels[0], math.sqrt(32) * depth / math.pi * math.exp(-(depth**2))
    bound = theory.hessian_gap_bound(misfit)
    print(f"{c:4}  {depth**2:7.2f}  {gaps[c][0]:9.3e}  {gaps[c][1]:9.3e}  {f'{bound:.3f}' if bound else 'none'}")
