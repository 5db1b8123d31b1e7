"""CPU time from `block_encode` to `resources()` for a dense quartic: python benchmarks/counting.py [variables]."""

import itertools
import math
import multiprocessing
import sys
import time

import numpy as np

import hgcore as hg

OPTIONS = {"default": {}, "cheap": {"minimize": "t", "precision": 1e-6}, "padded": {"method": "padded"}}


def dense_quartic(variables):
    random = np.random.default_rng(0)
    products = itertools.combinations_with_replacement([hg.q(j) for j in range(variables)], 4)
    terms = [math.prod(factors, start=random.normal()) for factors in products]
    # Adding in pairs keeps the copying short.
    while len(terms) > 1:
        terms = [sum(terms[k : k + 2]) for k in range(0, len(terms), 2)]
    return terms[0]


def measure(variables, name):
    operator = dense_quartic(variables)
    start = time.process_time()
    counts = hg.block_encode(operator, hg.SymmetricEncoding(hg.HermiteBasis(variables, 4)), **OPTIONS[name]).resources()
    seconds = time.process_time() - start
    print(f"{name}: {len(operator.terms):,} terms in {seconds:.1f} s, {counts.t_gates:,} T gates")


if __name__ == "__main__":
    for name in OPTIONS:
        # A process each, so that none finds the others' blocks in a cache.
        process = multiprocessing.Process(target=measure, args=(int(sys.argv[1]) if sys.argv[1:] else 23, name))
        process.start()
        process.join()
