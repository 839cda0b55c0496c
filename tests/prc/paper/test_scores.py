import numpy as np
import pytest

from prcwm.prc.code import LEVELS
from prcwm.prc.paper.scores import check_sums


@pytest.mark.parametrize("sparsity", [2, 3, 5])
@pytest.mark.parametrize("lowest", [-LEVELS, LEVELS], ids=["random", "as large as can be"])
def test_check_sums_match_numpy(sparsity, lowest):
    rng, n, poses = np.random.default_rng(0), 50, 77
    values = rng.integers(lowest, LEVELS + 1, (n, poses), dtype=np.int8)
    first, end = rng.integers(-9, 20, n), rng.integers(50, 90, n)
    checks = rng.integers(0, n, (400, sparsity), dtype=np.int32)
    signs = np.where(rng.integers(lowest, LEVELS + 1, 400) < 0, -1, 1).astype(np.int8)
    shown = (np.arange(poses) >= first[:, None]) & (np.arange(poses) < end[:, None])
    expected = signs @ (values * shown / LEVELS)[checks].prod(1)
    runs = np.stack([np.arange(n) * poses, first, end], axis=1)
    assert check_sums(values.ravel(), runs, checks, signs, poses) == pytest.approx(
        expected, abs=1e-2
    )
