"""A φ⁴ chain in the symmetric registers, and with a register for each site: what one query costs as N grows.

H = Σ_j p_j²/2 + q_j²/2 + κ (q_j+1 - q_j)²/2 + λ q_j⁴ on a ring. At a fixed cutoff `lattice_sum` costs O(log N). But the
ground state holds a number of bosons proportional to N, so the cutoff cannot stay fixed.

The cutoffs are estimates: a short ring is solved, and a long one is taken for independent copies of it. The costs come
from counting; the grid's on the shortest ring, and scaled, since its gates and its normalization both grow as N. The
queries of an algorithm grow with the normalization, so T gates times normalization ranks the encodings.
"""

import math

import numpy as np
from scipy.optimize import brentq

import hgcore as hg

COUPLINGS = {"weak": (0.05, 0.01), "strong": (8.0, 1.0)}  # κ and λ
LENGTHS = (64, 512, 4096, 16384)
SOLVED = hg.HermiteBasis(modes=8, cutoff=10)
LOST = 1e-3  # the share of the ground state's weight that either truncation may drop
COUNTS = 4096  # more bosons than any of these rings holds


def site(kappa: float, quartic: float) -> hg.Polynomial:
    """One site's energy, in the oscillator whose vacuum is the best product state, so that few bosons are needed."""
    frequency: float = brentq(lambda w: w**2 - 1 - 2 * kappa - 6 * quartic / w, 1, 10)
    x, y = hg.q(0) / math.sqrt(frequency), hg.q(1) / math.sqrt(frequency)
    return frequency * hg.p(0) ** 2 / 2 + (0.5 + kappa) * x**2 - kappa * x * y + quartic * x**4


def least_cutoff(chances: np.ndarray, lost: float) -> int:
    return int(np.argmax(1 - np.cumsum(chances) <= lost))


def boson_numbers(ground: hg.HermiteState, modes: int) -> np.ndarray:
    """Their distribution on a ring of this length."""
    copies = modes // ground.basis.modes
    return np.fft.irfft(np.fft.rfft(ground.number_distribution(), COUNTS) ** copies)


def grid_points(ground: hg.HermiteState, modes: int) -> int:
    """The fewest that reach the turning points of every level which one site needs. That favours the grid."""
    level = least_cutoff(np.diag(ground.reduced_matrix(0)).real, LOST / modes)
    return int(2 ** np.ceil(np.log2(2 * (2 * level + 1) / np.pi)))


def cost(operator: hg.Polynomial, encoding: hg.Encoding) -> tuple[int, float]:
    """Qubits, and T gates times normalization, of the better of the two kinds of circuit."""
    blocks = [hg.block_encode(operator, encoding, minimize=goal) for goal in ("qubits", "t")]
    product, qubits = min((x.resources().t_gates * x.normalization, x.resources().qubits) for x in blocks)
    return qubits, product


grounds, rows = {}, {}
for name, couplings in COUPLINGS.items():
    ground = grounds[name] = hg.eigenstates(hg.lattice_sum(site(*couplings), SOLVED.modes), SOLVED).state(0)
    density = ground.expectation(hg.number()).real / SOLVED.modes
    print(f"\n{name} coupling (kappa, lambda) = {couplings}: {density:.2g} bosons a site")
    print(f"{'':24}{'symmetric registers':>26}{'a grid for each site':>34}")
    print("     N  cutoff P(vacuum)    qubits        T x norm    points  qubits        T x norm")
    local = site(*couplings)
    # A constant is only a phase, and would add to the normalization.
    vacuum = hg.galerkin(local, hg.HermiteBasis(2, 0))[0, 0].real
    for modes in LENGTHS:
        cutoff = least_cutoff(boson_numbers(ground, modes), LOST)
        empty = ground.number_distribution()[0] ** (modes // SOLVED.modes)
        chain = hg.lattice_sum(local - vacuum, modes)
        ours = cost(chain, hg.SymmetricEncoding(hg.HermiteBasis(modes, cutoff)))
        points, short = grid_points(ground, modes), LENGTHS[0]
        qubits, product = cost(hg.lattice_sum(local, short), hg.GridEncoding(hg.HermiteBasis(short, 0), points))
        theirs = qubits + (modes - short) * (points.bit_length() - 1), product * (modes / short) ** 2
        rows[name, modes] = cutoff, ours, theirs
        print(f"{modes:6}{cutoff:8}{empty:10.1g}{ours[0]:10,}{ours[1]:16.1e}", end="")
        print(f"{points:10}{theirs[0]:8,}{theirs[1]:16.1e}")
