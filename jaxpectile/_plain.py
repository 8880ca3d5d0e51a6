"""The methods in plain JAX: from a batch of rows to their roots, by a sort or by passes."""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, export, lax

from jaxpectile._blocks import BLOCK, Blocks, OpenBlock, blocks_pay, sort_in_blocks
from jaxpectile._compiling import flat, nested
from jaxpectile._iteration import Tolerance, iterate, with_slope
from jaxpectile._lanes import (
    along_one_axis,
    ends_in_a_short_axis,
    over_one_axis,
    over_padded_rows,
    shared_unequally,
)
from jaxpectile._samples import (
    AxisNames,
    Pooled,
    Sample,
    Survey,
    Unsorted,
    axes_left_after,
    mean_of,
    over_rows,
    survey_of,
)
from jaxpectile._sorted import Sorted, sort_row
from jaxpectile._stages import along
from jaxpectile._start import around_the_root, guess
from jaxpectile._stretch import Stretch
from jaxpectile._tails import Level, Root, Variable, Wanted
from jaxpectile._tiles import over_tiles, tiling_of

FEWEST_POINTS_BY_LEVEL = 2**12  # on fewer, a loop for each level can cost more than the passes that it saves
MOST_UNTILED_BYTES = 2**24  # up to this, tiles alone do not repay their time to compile
FLOATS_OF_FULL_TABLES = 3, 6  # for each point, and for each level


@dataclass(frozen=True)
class Plan:
    """How to run one plain method. The first five are as in a `Search`."""

    method: str
    max_steps: int | None
    counts_steps: bool
    axis_names: AxisNames
    axes_after: int
    in_turn: bool  # traced for one CPU device
    on_cpu: bool | None = None  # see `by_platform`; if true, streamed levels take turns

    @property
    def for_a_cpu(self) -> bool:
        return self.in_turn if self.on_cpu is None else self.on_cpu

    def keeps_blocks(self, length: int, levels: int) -> bool:
        return blocks_pay(length, levels, one_read_on_a_cpu=self.for_a_cpu and not self.counts_steps)


def plain_root(
    plan: Plan, wanted: Wanted, level: Level, sample: Sample, tables: Sorted | None, start: Array | None
) -> Root:
    def solve_rows(rows: Sample, tables: Sorted | None, start: Array | None) -> Root:
        levels = Level(*(along(rows.values, part) for part in level))
        starts = None if start is None else jnp.moveaxis(start, -1, 0)
        root, part, survey = _solve_rows(plan, rows, tables, levels, starts)
        if wanted >= Wanted.SLOPE:
            root = with_slope(root, Pooled(part, plan.axis_names), levels, root.value * survey.scale, wanted)
        if root.half_deviation is not None:
            # Without a sum to trust, it is the width of the range: 0 or infinite.
            found = jnp.where(survey.regular, root.half_deviation / survey.scale, survey.high - survey.low)
            root = root._replace(half_deviation=found)
        return jax.tree.map(lambda field: jnp.moveaxis(field, 0, -1), root)

    if plan.method == "streaming":  # a vmap would double the time to trace it
        with jax.numpy_rank_promotion("allow"):
            return solve_rows(sample, tables, start)
    return over_rows(solve_rows, sample, tables, start)


def root_in_turn(
    plan: Plan,
    copies: int,
    wanted: Wanted,
    level: Level,
    sample: Sample,
    tables: Sorted | None,
    start: Array | None,
) -> Root:
    """For one CPU device: a tile of rows at a time, and to stream it, a level at a time.

    The program may yet be exported for an accelerator, which keeps one loop for everything.
    """
    streams, levels, points = plan.method == "streaming", level.alpha.size, copies * sample.values.size
    if export.is_symbolic_dim(points * levels) or not (streams or tables is None):
        return plain_root(plan, wanted, level, sample, tables, start)
    after, in_lanes = axes_left_after(sample, plan.axes_after), streams and copies == 1
    if in_lanes and not after and tables is None and start is None and ends_in_a_short_axis(sample):
        again = functools.partial(root_in_turn, replace(plan, axes_after=0), copies, wanted, level)
        return over_one_axis(lambda rows: again(rows, None, None), sample)

    point_bytes = _point_bytes(plan, sample, levels)
    by_level = streams and levels > 1 and points >= FEWEST_POINTS_BY_LEVEL
    large = points * point_bytes > MOST_UNTILED_BYTES
    tiling = tiling_of(sample.values.shape, copies * point_bytes, after) if by_level or large else None
    uneven = in_lanes and shared_unequally(sample.values.shape)
    if not (by_level or tiling or uneven):
        return plain_root(plan, wanted, level, sample, tables, start)

    # XLA folds constant levels only where there are no tiles, which would change the last bits.
    problem = lax.optimization_barrier(level), sample, tables, start
    cpu, default = (functools.partial(plain_root, replace(plan, on_cpu=on), wanted) for on in (True, False))
    if tiling:
        cpu = functools.partial(over_tiles, cpu, tiling, after)
    elif uneven:
        cpu = functools.partial(over_padded_rows, cpu, after)
    return lax.platform_dependent(cpu=lambda: cpu(*problem), default=lambda: default(*problem))


def _point_bytes(plan: Plan, sample: Sample, levels: int) -> int:
    """About how much memory a method works on at once, for each point."""
    arrays, length, size = len(sample.arrays), max(sample.values.shape[-1], 1), sample.values.dtype.itemsize
    if plan.method == "streaming":
        return arrays * size
    of_a_point, of_a_level = (
        (0, BLOCK * arrays) if plan.keeps_blocks(length, levels) else FLOATS_OF_FULL_TABLES
    )
    return (arrays + of_a_point) * size + of_a_level * size * levels // length


@jax.jit(static_argnums=0)  # so that a gradient does not trace it again
@flat
def _solve_rows(
    plan: Plan, row: Sample, tables: Sorted | None, level: Level, start: Array | None
) -> tuple[Root, Unsorted | Sorted | Blocks, Survey]:
    """One row, or for streaming any batch, with the levels first. Also gives the variable and its survey."""
    method, names, streams = plan.method, plan.axis_names, plan.method == "streaming"
    after = axes_left_after(row, plan.axes_after) if streams else 0
    survey = survey_of(row, names, after, plan.on_cpu) if tables is None else tables.survey
    scale, points = survey.scale, row.values.shape[-1] * (lax.axis_size(names) if names else 1)
    part: Unsorted | Sorted | Blocks
    if streams:
        stored = row.as_stored(after)
        part = Unsorted(stored, scale, survey.weight_scale, after, plan.on_cpu, differentiable=False)
    elif tables is None and plan.keeps_blocks(row.values.size, level.alpha.size):
        part = sort_in_blocks(row, survey, plan.on_cpu)
    else:
        part = tables or sort_row(row, survey, on_cpu=plan.on_cpu)

    @flat
    def solve_whole(level: Level, x: Array) -> Root:
        active = survey.regular & level.interior
        return iterate(method, Pooled(part, names), level, x, active, plan.max_steps, points + 1)

    if isinstance(part, Unsorted) or plan.counts_steps or names:
        x = jnp.broadcast_to(
            _start(plan, part, survey, level, start, points), (level.alpha.size, *scale.shape)
        )
        if not streams:
            root = jax.vmap(solve_whole)(level, x)
        elif plan.on_cpu and level.alpha.size > 1:  # most levels need far fewer passes than the slowest
            root = nested(lax.map)(lambda one: solve_whole(*one), (level, x))
        else:  # one pass, with any collective, serves all the levels
            root = solve_whole(level, x)
    else:
        near = jax.vmap(lambda one: around_the_root(part, one, plan.on_cpu))(level)
        finish = functools.partial(_finish, plan, points)
        in_vectors = along_one_axis(finish, level.alpha.size) if plan.for_a_cpu else finish
        root = in_vectors(near, level, survey.regular & level.interior)
    unfinished = root.value / scale if plan.counts_steps else jnp.nan
    value = jnp.where(root.converged, jnp.clip(root.value / scale, survey.low, survey.high), unfinished)
    if start is not None:
        value = jnp.where(root.converged | (root.steps > 0), value, start)
    value = survey.or_limit(value, level)
    converged = jnp.where(survey.regular & level.interior, root.converged, ~jnp.isnan(value))
    return root._replace(value=value, converged=converged), part, survey


@flat
def _finish(plan: Plan, points: int, near: Stretch | OpenBlock, level: Level, active: Array) -> Root:
    """ψ stays within the root's stretch if it starts from this end, so no step needs a search."""
    stretch = near.narrowed(level) if isinstance(near, OpenBlock) else near
    x, tolerance = jnp.where(level.alpha < 0.5, stretch.right, stretch.left), Tolerance(straight=True)
    root = iterate(plan.method, stretch, level, x, active, plan.max_steps, points + 1, tolerance)
    return root._replace(value=jnp.clip(root.value, stretch.left, stretch.right))


def _start(
    plan: Plan, part: Variable, survey: Survey, level: Level, start: Array | None, points: int
) -> Array:
    """In the variable's units."""
    if start is None and isinstance(part, Unsorted) and not plan.counts_steps:
        return guess(part, survey, level, plan.axis_names, points)
    if start is None:
        return mean_of(Pooled(part, plan.axis_names), survey, survey.scale)
    if plan.method != "one_sided":
        start = inside_for_two_sided(start, survey)
    farthest = 2.0 ** (jnp.finfo(start.dtype).maxexp * 11 // 16)  # no sum overflows from here
    return jnp.clip(start * survey.scale, -farthest, farthest)


def inside_for_two_sided(x: Array, survey: Survey) -> Array:
    """Outside the sample ψ gives the mean, as it does at the maximum, where it loses fewer digits."""
    return jnp.where((x < survey.low) | (x > survey.high), survey.high, x)
