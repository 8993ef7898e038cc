"""Open the results that two installations saved, and check that they agree.

python scripts/same_results.py FOLDER FOLDER
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np

import beyondyamamoto
from beyondyamamoto import results

SAME = 1e-4  # of the largest multipole, which is the exact estimators' tolerance

if __name__ == "__main__":
    own, other = map(Path, sys.argv[1:])
    names = [path.name for path in sorted(own.glob("*.json"))]
    if not names:
        sys.exit(f"{own} holds no results")
    for name in names:
        opened = [beyondyamamoto.load(own / name), beyondyamamoto.load(other / name)]
        opened.append(results.read(other / name))
        mine, *theirs = (np.array(list(results.multipoles(r).values.values())) for r in opened)
        np.testing.assert_allclose(theirs, [mine, mine], rtol=0, atol=SAME * abs(mine).max())
    print(f"{len(names)} results from {other} open here, and equal those from {own}")
