"""The methods that find the expectiles of a batch of samples."""

import functools
import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpectile._balance import sample_balance
from jaxpectile._choice import cpu_limit, general_limit, kind_of, plain_method
from jaxpectile._implicit import Equation
from jaxpectile._native import Packing, native_root
from jaxpectile._plain import Plan, plain_root, root_in_turn
from jaxpectile._rules import any_moves
from jaxpectile._samples import AxisNames, Sample, pooled_sum
from jaxpectile._sorted import Sorted
from jaxpectile._tails import Level, Root, Wanted, nan_tangent_unless
from jaxpectile._vmaps import seeing_vmaps

METHODS = ("auto", "one_sided", "two_sided", "streaming", "native")
# "auto" for a call that runs at once on a CPU. It skips the plain method, which is most of the tracing, so
# a result that turns out to be traced must be dropped. It still compiles anywhere, as dead code may.
EAGER = "eager"
# "auto" on one CPU device without the kernel.
PLAIN = "plain"
# Follows the name of a plain method on one CPU device, which takes a large problem's parts in turn.
IN_TURN = " in turn"


@dataclass(frozen=True)
class Search(Equation):
    """How to find the roots. `"auto"` here means the kernel on a CPU, and plain JAX elsewhere."""

    method: str
    max_steps: int | None = None
    counts_steps: bool = False  # and gives the last iterate, not NaN, where it did not converge
    axis_names: AxisNames = ()
    axes_after: int = 0
    packing: Packing = field(default_factory=Packing)

    @property
    def in_turn(self) -> bool:
        return self.method == PLAIN or self.method.endswith(IN_TURN)

    def balance(self, sample: Sample, level: Level, x: Array, root: Root) -> tuple[Array, Array]:
        return sample_balance(self.axis_names, self.axes_after, sample, level, x, root)

    def undefined_tangent(self, sample: Sample, tangent: Sample, defined: Array) -> Array | float:
        if isinstance(tangent.values, SymbolicZero):
            return 0.0
        moves = (
            tangent.values if sample.weights is None else jnp.where(sample.weights != 0, tangent.values, 0)
        )
        (total,) = pooled_sum((moves.sum(-1, keepdims=True),), self.axis_names)
        return nan_tangent_unless(defined.any(-1, keepdims=True), total)

    def moves_slope(self, tangent: Sample) -> bool:
        return any_moves(tangent.weights)

    def solve(
        self, sample: Sample, level: Level, extras: tuple[Sorted | None, Array | None], wanted: Wanted
    ) -> Root:
        tables, start = extras
        solve = functools.partial(self._solve, wanted, tables, start)
        # Seeing a vmap over a later axis transposes the data, which a named method avoids for one level.
        sees = self.method in ("auto", "native", PLAIN) or (self.in_turn and level.alpha.size != 1)
        if sees and tables is None and start is None:
            return seeing_vmaps(solve, joins_rows=self.in_turn)(sample, level)
        return solve(1, sample, level)

    def _solve(
        self,
        wanted: Wanted,
        tables: Sorted | None,
        start: Array | None,
        copies: int,
        sample: Sample,
        level: Level,
    ) -> Root:
        *batch, length = sample.values.shape

        def plain(method: str, on_cpu: bool | None = None) -> Root:
            plan = Plan(
                method,
                self.max_steps,
                self.counts_steps,
                self.axis_names,
                self.axes_after,
                self.in_turn,
                on_cpu,
            )
            if self.in_turn:
                return root_in_turn(plan, copies, wanted, level, sample, tables, start)
            return plain_root(plan, wanted, level, sample, tables, start)

        def native() -> Root:
            starts = start
            if starts is None and self.counts_steps:
                starts = jnp.full((1,) * sample.values.ndim, jnp.nan, sample.values.dtype)
            return native_root(
                sample,
                level,
                starts,
                max_steps=self.max_steps,
                wanted=wanted,
                axes_after=self.axes_after,
                packing=self.packing,
            )

        if self.method == "native":
            return lax.platform_dependent(cpu=native)
        if self.method == EAGER:
            shapes = jax.eval_shape(native)
            return lax.platform_dependent(cpu=native, default=lambda: jax.tree.map(jnp.zeros_like, shapes))
        if self.method == "auto":
            elsewhere = plain_method(level.alpha.size, general_limit(length))
            return lax.platform_dependent(cpu=native, default=lambda: plain(elsewhere, on_cpu=False))
        if self.method == PLAIN:
            kind = kind_of(sample.values.dtype, sample.weights is not None)
            limit = cpu_limit(copies * math.prod(batch), length, kind, tiles=copies == 1)
            return plain(plain_method(level.alpha.size, limit))
        return plain(self.method.removesuffix(IN_TURN))
