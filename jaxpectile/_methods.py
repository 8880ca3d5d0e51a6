"""The methods that find the expectiles of a batch of samples."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpectile._balance import sample_balance
from jaxpectile._blocks import Blocks, blocks_pay, sort_in_blocks
from jaxpectile._choice import cpu_limit, general_limit, kind_of, plain_method
from jaxpectile._compiling import flat
from jaxpectile._iteration import iterate, with_slope
from jaxpectile._native import native_root
from jaxpectile._samples import (
    AxisNames,
    Pooled,
    Sample,
    Survey,
    Unsorted,
    axes_left_after,
    mean_of,
    over_rows,
    pooled_sum,
    survey_of,
)
from jaxpectile._sorted import Sorted, sort_row
from jaxpectile._stages import along
from jaxpectile._start import from_knots, guess
from jaxpectile._tails import Level, Root, nan_tangent_unless
from jaxpectile._vmaps import seeing_vmaps

METHODS = ("auto", "one_sided", "two_sided", "streaming", "native")
# "auto" for a call that runs at once on a CPU. It skips the plain method, which is most of the tracing, so
# a result that turns out to be traced must be dropped. It still compiles anywhere, as dead code may.
EAGER = "eager"
# "auto" on one CPU device without the kernel.
PLAIN = "plain"


@dataclass(frozen=True)
class Search:
    """How to find the roots. `"auto"` here means the kernel on a CPU, and plain JAX elsewhere."""

    method: str
    max_steps: int | None = None
    counts_steps: bool = False  # and gives the last iterate, not NaN, where it did not converge
    axis_names: AxisNames = ()
    axes_after: int = 0
    masked: bool = False  # any weights only mark the points that are present

    def balance(self, sample: Sample, level: Level, x: Array, tie_share: Array) -> tuple[Array, Array]:
        return sample_balance(self.axis_names, self.axes_after, sample, level, x, tie_share)

    def undefined_tangent(self, sample: Sample, tangent: Sample, defined: Array) -> Array | float:
        if isinstance(tangent.values, SymbolicZero):
            return 0.0
        moves = (
            tangent.values if sample.weights is None else jnp.where(sample.weights != 0, tangent.values, 0)
        )
        (total,) = pooled_sum((moves.sum(-1, keepdims=True),), self.axis_names)
        return nan_tangent_unless(defined.any(-1, keepdims=True), total)

    def solve(
        self, sample: Sample, level: Level, extras: tuple[Sorted | None, Array | None], slope: bool
    ) -> Root:
        tables, start = extras
        solve = functools.partial(self._solve, slope, tables, start)
        if self.method in ("auto", "native", PLAIN) and tables is None and start is None:
            return seeing_vmaps(solve)(sample, level)
        return solve(1, sample, level)

    def _solve(
        self,
        slope: bool,
        tables: Sorted | None,
        start: Array | None,
        copies: int,
        sample: Sample,
        level: Level,
    ) -> Root:
        *batch, length = sample.values.shape

        def plain(method: str) -> Root:
            def solve_rows(rows: Sample, tables: Sorted | None, start: Array | None) -> Root:
                levels = Level(*(along(rows.values, part) for part in level))
                starts = None if start is None else jnp.moveaxis(start, -1, 0)
                root, part, scale = _solve_rows(self, method, rows, tables, levels, starts)
                if slope:
                    root = with_slope(root, Pooled(part, self.axis_names), levels, root.value * scale)
                return Root(*(jnp.moveaxis(field, 0, -1) for field in root))

            if method == "streaming":  # a vmap would double the time to trace it
                with jax.numpy_rank_promotion("allow"):
                    return solve_rows(sample, tables, start)
            return over_rows(solve_rows, sample, tables, start)

        def native() -> Root:
            starts = start
            if starts is None and self.counts_steps:
                starts = jnp.full((1,) * sample.values.ndim, jnp.nan, sample.values.dtype)
            return native_root(
                sample,
                level,
                starts,
                max_steps=self.max_steps,
                slope=slope,
                axes_after=self.axes_after,
                masked=self.masked,
            )

        if self.method == "native":
            return lax.platform_dependent(cpu=native)
        if self.method == EAGER:
            shapes = jax.eval_shape(native)
            return lax.platform_dependent(cpu=native, default=lambda: jax.tree.map(jnp.zeros_like, shapes))
        if self.method == "auto":
            elsewhere = plain_method(level.alpha.size, general_limit(length))
            return lax.platform_dependent(cpu=native, default=lambda: plain(elsewhere))
        if self.method == PLAIN:
            kind = kind_of(sample.values.dtype, sample.weights is not None)
            return plain(plain_method(level.alpha.size, cpu_limit(copies * math.prod(batch), length, kind)))
        return plain(self.method)


@jax.jit(static_argnums=(0, 1))  # so that a gradient does not trace it again
@flat
def _solve_rows(
    search: Search, method: str, row: Sample, tables: Sorted | None, level: Level, start: Array | None
) -> tuple[Root, Unsorted | Sorted | Blocks, Array]:
    """One row, or for streaming any batch, with the levels first. Also gives the variable and its scale."""
    names = search.axis_names
    after = axes_left_after(row, search.axes_after) if method == "streaming" else 0
    survey = survey_of(row, names, after) if tables is None else tables.survey
    scale, points = survey.scale, row.values.shape[-1] * (lax.axis_size(names) if names else 1)
    part: Unsorted | Sorted | Blocks
    if method == "streaming":
        part = Unsorted(row.as_stored(after), scale, survey.weight_scale, after)
    elif tables is None and blocks_pay(row.values.size, level.alpha.size):
        part = sort_in_blocks(row, survey)
    else:
        part = tables or sort_row(row, survey)
    variable = Pooled(part, names)
    if start is not None:
        x = _scaled_start(start, survey, method)
    elif isinstance(part, Unsorted) and not search.counts_steps:
        x = guess(part, survey, level, names, points)
    elif not isinstance(part, Unsorted) and not search.counts_steps and not names:
        x = jax.vmap(from_knots, (None, 0))(part, level)
    else:
        x = mean_of(variable, survey, scale)
    x = jnp.broadcast_to(x, (level.alpha.size, *scale.shape))

    def solve(level: Level, x: Array) -> Root:
        return iterate(
            method, variable, level, x, survey.regular & level.interior, search.max_steps, points + 1
        )

    # A streaming pass serves all the levels, so they share one loop.
    root = solve(level, x) if method == "streaming" else jax.vmap(solve)(level, x)
    unfinished = root.value / scale if search.counts_steps else jnp.nan
    value = jnp.where(root.converged, jnp.clip(root.value / scale, survey.low, survey.high), unfinished)
    if start is not None:
        value = jnp.where(root.converged | (root.steps > 0), value, start)
    value = survey.or_limit(value, level)
    converged = jnp.where(survey.regular & level.interior, root.converged, ~jnp.isnan(value))
    return root._replace(value=value, converged=converged), part, scale


def _scaled_start(start: Array, survey: Survey, method: str) -> Array:
    if method != "one_sided":
        start = inside_for_two_sided(start, survey)
    farthest = 2.0 ** (jnp.finfo(start.dtype).maxexp * 11 // 16)  # no sum overflows from here
    return jnp.clip(start * survey.scale, -farthest, farthest)


def inside_for_two_sided(x: Array, survey: Survey) -> Array:
    """Outside the sample ψ gives the mean, as it does at the maximum, where it loses fewer digits."""
    return jnp.where((x < survey.low) | (x > survey.high), survey.high, x)
