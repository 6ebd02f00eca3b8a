"""The direct plug-in bandwidth of Ruppert, Sheather and Wand, for local linear regression.

The pilot fits use the Gaussian kernel on linearly binned data, and the result is converted to
other kernels through their canonical bandwidths.
"""

from __future__ import annotations

import math

import numpy as np

from semigee._base.errors import DataError
from semigee._base.types import Floats, Indices
from semigee._core.powers import quartic_sums
from semigee._engine.local.problem import CANONICAL, Interpolation

BINS = 401
TRIM = 0.01
# The curvature is averaged away from the ends, where local cubics are noisy.
MARGIN = 0.05
ROOT_PI = math.sqrt(math.pi)


def _blocked_quartics(x: Floats, y: Floats, n_blocks: int) -> tuple[float, float]:
    """The residual sum of squares, and the mean product of second and fourth derivatives."""
    squares = product = 0.0
    cuts = np.arange(1, n_blocks) * (len(x) // n_blocks)
    for block, response in zip(np.split(x, cuts), np.split(y, cuts)):
        half = max((block[-1] - block[0]) / 2, 1e-6)
        sums = quartic_sums(block, response, block[0] + half, 1 / half)
        gram, right = sums[np.add.outer(range(5), range(5))], sums[9:14]
        quartic = np.linalg.lstsq(gram, right, 1e-12)[0]
        squares += max(float(sums[14] - quartic @ (2 * right - gram @ quartic)), 0.0)
        second = (quartic[2:] * [2, 6, 12]) @ gram[0, :3]
        product += float(24 * quartic[4] * second) / half**6
    return squares, product / len(x)


def _local_weights(
    bins: Indices, counts: Floats, bandwidth: float, degree: int, derivative: int
) -> Floats:
    """Row g maps the bins' totals to a derivative of the local polynomial at bin g."""
    u = np.arange(1 - BINS, BINS) / ((BINS - 1) * bandwidth)
    # By power, and by the steps from one bin to another.
    weighted = np.exp(-0.5 * np.minimum(u * u, 400)) * u ** np.arange(2 * degree + 1)[:, None]
    every = np.zeros(BINS)
    every[bins] = counts
    moments = np.array([np.correlate(each, every)[::-1][bins] for each in weighted]).T
    orders = np.arange(degree + 1)
    row = np.linalg.pinv(moments[:, orders + orders[:, None]], 1e-12, hermitian=True)[:, derivative]
    weights = np.take_along_axis(row @ weighted[: degree + 1], bins - bins[:, None] + BINS - 1, 1)
    return weights * math.factorial(derivative) / bandwidth**derivative


def plug_in_bandwidth(t: Floats, y: Floats, kernel: str) -> float:
    """The plug-in bandwidth, in the units of t, and at most its range."""
    if (t[1:] < t[:-1]).any():
        order = np.argsort(t)
        t, y = t[order], y[order]
    cut = int(TRIM * len(t))
    t, y = t[cut : len(t) - cut], y[cut : len(t) - cut]
    n = len(t)
    extent, sd = float(t[-1] - t[0]), float(y.std())
    if n < 10 or extent == 0 or not sd > 0:
        raise DataError("There are too few distinct rows for a plug-in bandwidth. Give a number.")
    x = (t - t[0]) / extent
    y = (y - y.mean()) / sd

    fits = [_blocked_quartics(x, y, blocks) for blocks in range(1, min(max(n // 20, 1), 5) + 1)]
    noise = max(fits[-1][0] / (n - 5 * len(fits)), 1e-12)
    blocks = 1 + int(np.argmin([fit[0] / noise + 10 * k for k, fit in enumerate(fits)]))
    variance = max(fits[blocks - 1][0] / (n - 5 * blocks), 1e-12)
    product = fits[blocks - 1][1]

    binning = Interpolation.of(np.linspace(0, 1, BINS), x)
    binned = binning.transposed(np.stack([np.ones(n), y], axis=1), BINS)
    occupied = np.flatnonzero(binned[:, 0] > 1e-9)
    grid = np.linspace(0, 1, BINS)[occupied]
    counts, totals = binned[occupied].T
    constant = (3 / 8 if product < 0 else 15 / 16) / ROOT_PI
    pilot = np.clip((constant * variance / (n * max(abs(product), 1e-12))) ** (1 / 7), 2 / BINS, 2)
    second = _local_weights(occupied, counts, pilot, 3, 2) @ totals
    inner = np.abs(grid - 0.5) < 0.5 - MARGIN + 1e-9
    curvature = max(float(second[inner] ** 2 @ counts[inner]) / n, 1e-12)

    constant = 4 * (0.5 + 2 * math.sqrt(2) - 4 / 3 * math.sqrt(3)) / math.sqrt(2 * math.pi)
    pilot = np.clip((constant * (variance / (curvature * n)) ** 2) ** (1 / 9), 1 / BINS, 2)
    smoother = _local_weights(occupied, counts, pilot, 1, 0)
    fitted = smoother @ totals
    squares = y @ y - 2 * fitted @ totals + fitted**2 @ counts
    freedom = n - 2 * smoother.diagonal() @ counts + counts @ smoother**2 @ counts
    if squares > 0 and freedom > 0:
        variance = squares / freedom
    gaussian = (variance / (2 * ROOT_PI * curvature * n)) ** 0.2
    return extent * min(gaussian * CANONICAL[kernel] / CANONICAL["gaussian"], 1.0)
