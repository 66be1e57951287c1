"""The variances of a process from its sparse inverse Cholesky factor. This is sequential, so it runs on the CPU.

Row i of ``blocks`` ends in point i, and its row u of the factor says that Σ_k u_k f[block_k] is standard normal and
independent of all earlier points. Negative points are left out.
"""

import numba
import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from .jit import Array, compiled
from .threads import count_workers, in_parallel

# A path is dropped once it could carry no more than this fraction of the standard deviation.
_NEGLIGIBLE = 1e-5
_leading_zeros = (lambda word: 64 - int(word).bit_length()) if numba.config.DISABLE_JIT else leading_zeros


def variances(blocks: Array, rows: Array, others: Array) -> Array:
    """The variance of each point, added to that from ``others``. The larger those are, the less has to be traced.

    A target is a weighted sum of earlier innovations. Its weights come from one sparse back
    substitution, which visits ancestors from the latest down.
    """
    parents = np.ascontiguousarray(blocks[:, :-1])
    weights, innovations = -rows[:, :-1] / rows[:, -1:], rows[:, -1] ** -2
    out = others.copy()
    count = count_workers(len(blocks) // 256)
    in_parallel(count, lambda worker: _variances(worker, count, parents, weights, innovations, out))
    return out


@compiled
def _variances(worker: int, count: int, parents: Array, weights: Array, innovations: Array, out: Array) -> None:
    n = len(innovations)
    # Minkowski's inequality would bound each variance; the largest innovation upstream is a closer guide.
    reach = innovations.copy()
    for i in range(n):
        for j in range(parents.shape[1]):
            if parents[i, j] >= 0:
                reach[i] = max(reach[i], min(1.0, 4 * abs(weights[i, j])) * reach[parents[i, j]])
    # One bit for each pending ancestor, and one for each word of those, to find the latest quickly.
    path, words, groups = np.zeros(n), np.zeros(n // 32 + 1, np.int64), np.zeros(n // 1024 + 1, np.int64)
    for target in range(worker, n, count):
        path[target], variance = 1.0, out[target]
        words[target >> 5] |= 1 << (target & 31)
        groups[target >> 10] |= 1 << (target >> 5 & 31)
        for group in range(target >> 10, -1, -1):
            while groups[group]:
                word = group * 32 + _highest_bit(groups[group])
                i = word * 32 + _highest_bit(words[word])
                weight, path[i] = path[i], 0.0
                words[word] ^= 1 << (i & 31)
                if not words[word]:
                    groups[group] ^= 1 << (word & 31)
                variance += weight * weight * innovations[i]
                if weight * weight * reach[i] > _NEGLIGIBLE**2 * variance:
                    for j in range(parents.shape[1]):
                        parent = parents[i, j]
                        if parent >= 0:
                            path[parent] += weight * weights[i, j]
                            words[parent >> 5] |= 1 << (parent & 31)
                            groups[parent >> 10] |= 1 << (parent >> 5 & 31)
        out[target] = variance


@compiled
def _highest_bit(word: int) -> int:
    return 63 - _leading_zeros(word)
