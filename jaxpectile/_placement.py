"""Where an array lies, and how to work on its parts without moving them.

A known split becomes a `shard_map`. Under `jit` with automatic axes the split is the compiler's secret,
so the sample is cut into as many pieces as any split could have, and a named `vmap` runs over those.
Either way the function that is run sees its own part, and the axis names to pool over.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxpectile._arguments import Shape
from jaxpectile._samples import AxisNames, Piece


class Placement(NamedTuple):
    mesh: Any = None  # set where a split is known
    mesh_axes: frozenset[Any] = frozenset()  # those of its axes that are known
    spec: tuple[AxisNames, ...] = ()  # the mesh axes over which each dimension is split
    hidden: int = 1  # the number of devices over which the compiler may split it besides
    on_hidden_mesh: bool = False  # whether those devices are more than a possibility

    def names_along(self, axes: Shape) -> AxisNames:
        return tuple(name for axis in axes for name in self.spec[axis]) if self.spec else ()

    @property
    def explicit_axes(self) -> frozenset[Any]:
        """Those of the known axes that show in an array's type."""
        types = () if self.mesh is None else zip(self.mesh.axis_names, self.mesh.axis_types, strict=True)
        return self.mesh_axes & {name for name, kind in types if kind == AxisType.Explicit}

    def spread(self, array: Array, shape: Shape) -> Array:
        """Broadcast to the sample's shape, with the sample's split in its type."""
        whole, explicit = jnp.broadcast_to(array, shape), self.explicit_axes
        if not explicit:
            return whole
        spec = (tuple(name for name in names if name in explicit) or None for names in self.spec)
        return jax.sharding.reshard(whole, NamedSharding(self.mesh, PartitionSpec(*spec)))


LOCAL = Placement()


def _merged_spec(shardings: Sequence[tuple[Any, int]], mesh: Any, ndim: int) -> tuple[AxisNames, ...]:
    """For each dimension the split of the first array that has one, using no mesh axis twice."""
    spec: list[AxisNames] = [()] * ndim
    for sharding, rank in shardings:
        for axis, entry in enumerate(sharding.spec, ndim - rank):
            listed = entry if isinstance(entry, tuple) else () if entry is None else (entry,)
            names = tuple(name for name in listed if mesh.shape[name] > 1)
            if not spec[axis] and not any(name in used for name in names for used in spec):
                spec[axis] = names
    return tuple(spec)


def placement_of(arrays: Sequence[Any], others: Sequence[Any], ndim: int) -> Placement:
    """`arrays` broadcast to `ndim` dimensions and set the split; `others` only go along."""
    on_devices = [array for array in (*arrays, *others) if isinstance(array, jax.Array)]
    context = jax.sharding.get_abstract_mesh()
    if not on_devices and context.empty:
        return LOCAL
    traced = any(isinstance(array, jax.core.Tracer) for array in on_devices)

    def sharding_of(array: Any) -> Any:
        return jax.typeof(array).sharding if traced else array.sharding

    named = [s for s in map(sharding_of, on_devices) if isinstance(s, NamedSharding) and not s.mesh.empty]
    if not named and context.empty:
        # The in_shardings of an enclosing jit do not show in a tracer.
        hidden = jax.device_count() if traced else max(array.sharding.num_devices for array in on_devices)
        return LOCAL if hidden == 1 else Placement(hidden=hidden, on_hidden_mesh=not traced)

    mesh = named[0].mesh if named and (context.empty or not traced) else context
    types = dict(zip(mesh.axis_names, mesh.axis_types, strict=True))
    knowable = (AxisType.Explicit,) if traced or not named else (AxisType.Explicit, AxisType.Auto)
    known = frozenset(name for name, kind in types.items() if kind in knowable)
    hidden = math.prod(mesh.shape[name] for name in types.keys() - known if types[name] == AxisType.Auto)
    splits = [(sharding_of(a), a.ndim) for a in arrays if isinstance(a, jax.Array)]
    spec = _merged_spec([split for split in splits if isinstance(split[0], NamedSharding)], mesh, ndim)
    unused = known.difference(*spec) if traced else ()
    mapped = {name for name in unused if _splits_a_vmap(mesh, name)}
    on_hidden_mesh = hidden > 1 or bool(mapped)
    if known == mapped:
        # Inside a caller's shard_map, JAX allows no collective over a named vmap, so no pieces.
        return Placement(hidden=1 if mesh.manual_axes else hidden, on_hidden_mesh=on_hidden_mesh)
    return Placement(mesh, known - mapped, spec, hidden, on_hidden_mesh)


def _splits_a_vmap(mesh: Any, name: Any) -> bool:
    """An explicit axis that splits an enclosing vmap shows in no type, and shard_map refuses it."""
    whole = PartitionSpec()
    try:
        jax.eval_shape(jax.shard_map(lambda: 0, mesh=mesh, in_specs=(), out_specs=whole, axis_names={name}))
    except ValueError:
        return True
    return False


def on_shards(
    function: Callable[..., Any], placement: Placement, axes: Shape, arrays: Any, per_row: Any, shared: Any
) -> Any:
    """Runs `function(arrays, per_row, shared)` on each device's part.

    `arrays` have the sample's dimensions, or 1. `per_row` and the results begin with the batch's.
    """
    if placement.mesh is None:
        return function(arrays, per_row, shared)
    mesh, spec = placement.mesh, placement.spec
    batch_spec = [names for axis, names in enumerate(spec, -len(spec)) if axis not in axes]

    def spec_of(array: Array, split: Sequence[AxisNames]) -> PartitionSpec:
        return PartitionSpec(
            *(names if names and size > 1 else None for names, size in zip(split, array.shape, strict=False))
        )

    def placed(array: Array, spec: PartitionSpec) -> Array:
        if placement.mesh_axes != placement.explicit_axes:
            return array
        return jax.sharding.reshard(array, NamedSharding(mesh, spec))

    trees = arrays, per_row, shared
    specs = tuple(
        jax.tree.map(lambda array, split=split: spec_of(array, split), tree)
        for tree, split in zip(trees, (spec, batch_spec, ()), strict=True)
    )
    out_spec = PartitionSpec(*(names or None for names in batch_spec))
    # JAX's check of varying axes does not know the named vmap over pieces.
    mapped = jax.shard_map(
        function,
        mesh=mesh,
        in_specs=specs,
        out_specs=out_spec,
        axis_names=placement.mesh_axes,
        check_vma=placement.hidden == 1,
    )
    return mapped(*jax.tree.map(placed, trees, specs))


def on_pieces(
    function: Callable[[Any, AxisNames], Any], pieces: int, axes: Shape, shape: Shape, arrays: Any
) -> Any:
    """Runs `function(arrays, axis_names)` on pieces that no even split over `pieces` devices cuts through."""
    cuts = [(axis, count) for axis in axes if shape[axis] and (count := math.gcd(shape[axis], pieces)) > 1]

    def run(arrays: Any, names: AxisNames) -> Any:
        if len(names) == len(cuts):
            return function(arrays, names)
        axis, count = cuts[len(names)]
        name = Piece(f"jaxpectile_piece{axis}")

        def cut(array: Array) -> Array:
            before, after = array.shape[: array.ndim + axis], array.shape[array.ndim + axis + 1 :]
            whole = jnp.broadcast_to(array, (*before, shape[axis], *after))
            return whole.reshape(*before, count, shape[axis] // count, *after)

        mapped = jax.vmap(lambda part: run(part, (*names, name)), axis - 1, out_axes=None, axis_name=name)
        return mapped(jax.tree.map(cut, arrays))

    return run(arrays, ())
