"""Exact expectiles in rational arithmetic, the measure of error, and data that is hard on it."""

import bisect
import itertools
from fractions import Fraction

import numpy as np

LEVELS = np.array([1e-12, 1e-9, 1e-6, 1e-3, 0.05, 0.3, 0.5, 0.7, 0.9, 0.999, 1 - 1e-6, 1 - 1e-9])


def _integers(floats):
    """Integers, and the one denominator that makes them these floats."""
    ratios = [float(x).as_integer_ratio() for x in floats]
    denominator = max(d for _, d in ratios)
    return [n * (denominator // d) for n, d in ratios], denominator


class Exact:
    def __init__(self, values, weights=None):
        self.eps = Fraction(float(np.finfo(values.dtype).eps))
        if weights is None:
            values, weights = np.unique(values, return_counts=True)
        else:
            order = np.argsort(values[weights > 0])
            values, weights = values[weights > 0][order], weights[weights > 0][order]
        self.points, self.unit = _integers(values)
        weights, _ = _integers(weights)
        terms = [w * z for w, z in zip(weights, self.points, strict=True)]
        self.mass, self.total, self.size = (
            [0, *itertools.accumulate(column)] for column in (weights, terms, map(abs, terms))
        )

    @staticmethod
    def _blend(sums, count, alpha):
        return (1 - alpha) * sums[count] + alpha * (sums[-1] - sums[count])

    def _solve(self, alpha):
        def past_the_root(i):
            return self._blend(self.total, i, alpha) < self.points[i] * self._blend(self.mass, i, alpha)

        count = bisect.bisect_left(range(len(self.points) - 1), True, key=past_the_root)
        slope = self._blend(self.mass, count, alpha) * self.unit
        return self._blend(self.total, count, alpha) / slope, self._blend(self.size, count, alpha) / slope

    def expectile(self, alpha):
        return self._solve(Fraction(alpha))[0]

    def roundings(self, computed, alpha, leeway=0):
        """|computed − e| / (eps · Σ g|z|), where g is the gradient of e in the points. With `leeway`, g is
        also taken where the odds of the level are off by that many eps, and the largest sum counts."""
        if not np.isfinite(computed):
            return np.inf
        alpha = Fraction(alpha)
        value, size = self._solve(alpha)
        for tilted in (alpha * (1 - leeway * self.eps), alpha * (1 + leeway * self.eps)) if leeway else ():
            size = max(size, self._solve(tilted / (tilted + 1 - alpha))[1])
        error = abs(Fraction(float(computed)) - value)
        return float(min(error / (self.eps * size), 10**30)) if error else 0.0

    def worst(self, computed, levels, leeway=0):
        return max(self.roundings(c, a, leeway) for c, a in zip(np.asarray(computed), levels, strict=True))


def deviation_errors(rows, weights, values, half_deviations):
    """The worst error of E|X − value| in each row, in units of eps · (that + |value|)."""
    rows, values = np.longdouble(rows), np.longdouble(values)
    shares = np.ones_like(rows[0]) if weights is None else np.longdouble(weights)
    exact = np.stack(
        [(abs(rows / 2 - e[:, None] / 2) * (shares / shares.sum())).sum(-1) for e in values.T], 1
    )
    limits = np.finfo(half_deviations.dtype)
    return (
        abs(np.asarray(half_deviations) - exact) / (limits.eps * (exact + abs(values) / 2) + limits.tiny)
    ).max(1)


def hard_samples(size, dtype, seed=0):
    """Named samples, each of `size` points."""
    rng, index, limits = np.random.default_rng(seed), np.arange(size), np.finfo(dtype)
    normal = rng.normal(size=size)
    samples = {
        "normal": normal,
        "offset": 1e6 + normal,
        "offset near eps": 1 - 20 * limits.eps * normal,
        "cauchy": rng.standard_cauchy(size),
        "pareto": rng.pareto(0.5, size),
        "lognormal": -np.exp(6 * normal),
        "increasing": np.sort(rng.standard_t(2, size)),
        "decreasing": 0.1 * index[::-1],
        "periodic": np.sin(index * np.pi / 8) + 0.3,
        "ties": rng.integers(-2, 4, size) * 0.1,
        "two values": np.where(rng.random(size) < 0.3, 0.7, 0.0),
        "one below the rest": np.where(index == size // 2, 1e6, 1e6 + 30),
        "one above the rest": np.where(index == size // 3, 1 / 3, 0.0),
        "outliers": np.where(index % 97 == 0, 1e18 * normal, normal),
        "clusters": np.where(index % 3 == 0, 1000, 0) + 1e-3 * normal,
        "constant": np.full(size, 0.1),
        "zero": np.zeros(size),
        "huge": rng.uniform(-1, 1, size) * limits.max,
        "huge, one sign": rng.uniform(0.9, 1, size) * limits.max,
        "tiny": normal * limits.tiny * 1e10,
    }
    return {name: values.astype(dtype) for name, values in samples.items()}


def hard_weights(size, dtype, seed=1):
    rng = np.random.default_rng(seed)
    weights = np.where(rng.random(size) < 0.2, 0, np.exp(4 * rng.normal(size=size)))
    weights[size // 2] = 1e-7
    return weights.astype(dtype)
