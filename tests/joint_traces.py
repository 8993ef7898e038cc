"""The covariance of several estimators between several fields, as dense traces on common nodes.

Cov = tr(K^T C_ac K' C_db) + tr(K^T C_ad K'^T C_cb). Nothing here imports the package.
"""

from typing import Any, NamedTuple

import numpy as np


class Field(NamedTuple):
    """The galaxies that are expected on each node, their weights, and whether they move."""

    galaxies: Any
    weight: Any
    velocity: bool = False

    @property
    def shares(self):
        return self.galaxies * self.weight / np.sum(self.galaxies * self.weight)

    def less_means(self, matrix, nodes, constraint):
        if self.velocity or not constraint:
            return matrix
        sets = nodes.shell * (constraint == "radial")
        members = (sets == np.unique(sets[self.galaxies > 0])[:, None]) * 1.0
        means = (members * self.galaxies) @ matrix / (members @ self.galaxies)[:, None]
        return matrix - members.T @ means


def joint_covariance(nodes, fields, estimators, xi, shared, constraint):
    """``estimators`` are (a, b, kernels), and ``xi(a, b)`` is between all the nodes.

    ``shared(a, b)`` gives the galaxies on each node that two fields have in common, times the
    variance of any velocity. Then it gives the same for the randoms, times alpha squared.
    """
    size = len(nodes.number)

    def covariance(a, b):
        one, two = fields[a], fields[b]
        both = np.where(one.galaxies * two.galaxies > 0, one.galaxies * two.galaxies, np.inf)
        of_galaxies, of_randoms = (np.diag(each / both) for each in shared(a, b))
        total = 0
        for part, kind in [
            (xi(a, b).reshape(size, size) + of_galaxies, constraint),
            (of_randoms, constraint and "global"),
        ]:
            total = total + two.less_means(one.less_means(part, nodes, kind).T, nodes, kind).T
        return (total * np.outer(one.shares, two.shares)).astype("f4")

    C = {(a, b): covariance(a, b) for a in range(len(fields)) for b in range(len(fields))}
    estimators = [(a, b, np.asarray(K, "f4").reshape(-1, size, size)) for a, b, K in estimators]
    rows = []
    for number, (a, b, K) in enumerate(estimators):
        rows.append([row[number].T for row in rows])
        for c, d, other in estimators[number:]:
            pairings = C[c, a] @ K @ C[b, d] + (C[d, a] @ K @ C[b, c]).swapaxes(1, 2)
            products = [[np.sum(x * y, dtype=float) for y in other] for x in pairings]
            rows[-1].append(np.array(products))
    return np.block(rows)
