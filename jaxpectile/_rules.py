"""Tools for derivative rules: to survive in a `scan`, to skip inputs that do not move, and to transpose."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

# Before this release, JAX drops a rule when it moves the constant part of a `scan` out of the loop. A second
# derivative then goes through the function's own sort or loop, and fails or is silently wrong.
DROPS_RULES = jax.__version_info__ < (0, 12)
SPARE_RULES = 3 if DROPS_RULES else 0  # each nested `scan` that moves the function out takes one


class CustomJvp:
    """`jax.custom_jvp`. If JAX drops the rule, it finds it again in a checkpoint, which it keeps whole."""

    def __init__(self, function: Callable[..., Any], nondiff_argnums: tuple[int, ...] = ()) -> None:
        self._layers = [jax.custom_jvp(function, nondiff_argnums)]
        for _ in range(SPARE_RULES):
            kept = jax.checkpoint(self._layers[-1], prevent_cse=False, static_argnums=nondiff_argnums)
            self._layers.append(jax.custom_jvp(kept, nondiff_argnums))

    def defjvp(self, rule: Callable[..., Any], symbolic_zeros: bool = False) -> None:
        for layer in self._layers:
            layer.defjvp(rule, symbolic_zeros)

    def __call__(self, *arguments: Any) -> Any:
        return self._layers[-1](*arguments)


def still(primals: Any) -> Any:
    """Tangents that do not move."""
    return zero_from_primal(primals, symbolic_zeros=True)


def any_moves(tangents: Any) -> bool:
    return not all(isinstance(dot, SymbolicZero) for dot in jax.tree.leaves(tangents))


def partial_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp`, with no work spent on the inputs that do not move."""
    leaves, tree = jax.tree.flatten(primals)
    moving = {i: dot for i, dot in enumerate(jax.tree.leaves(tangents)) if not isinstance(dot, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def varying_alike(tree: Any) -> Any:
    """Inside a shard_map, makes each array vary over every mesh axis over which one of them does."""

    def axes_of(array: Array) -> frozenset[Any]:
        return jax.typeof(array).manual_axis_type.varying

    if not (axes := frozenset().union(*map(axes_of, jax.tree.leaves(tree)))):
        return tree
    return jax.tree.map(lambda array: lax.pcast(array, tuple(axes - axes_of(array)), to="varying"), tree)


def linear_map(
    linear: Callable[..., Array],
    forward: Callable[..., Array],
    transpose: Callable[[Callable[[], Sequence[Array]], Array], Sequence[Array]],
    inputs: Sequence[Array],
    like: Array,
) -> Array:
    """`linear(*inputs)`, computed by `forward(*inputs)` and transposed by `transpose(usual, cotangent)`.

    `usual()` gives JAX's own transpose. JAX differentiates only `linear`, in the arrays that it closes over.
    The result has the type of `like`, and differs from the inputs only along its last axis.

    JAX's `linear_call` has no rule for `vmap`, and none for arrays that it closes over and that move.
    `custom_linear_solve` has both, so this solves u = inputs, v − linear(u) = 0. Its rules need u and v in
    one array. XLA folds that away, unless a `vmap` batches `like` and not the inputs.
    """
    sizes = [array.shape[-1] for array in (*inputs, like)]

    def parted(both: Array) -> tuple[Sequence[Array], Array]:
        *u, v = lax.split(both, sizes, both.ndim - 1)
        return u, v

    def joined(u: Sequence[Array], v: Array) -> Array:
        return lax.concatenate((*u, v), v.ndim - 1)

    def shear(both: Array) -> Array:
        u, v = parted(both)
        return joined(u, v - linear(*u))

    def solve(_: Any, both: Array) -> Array:
        u, v = parted(both)
        return joined(u, v + forward(*u))

    def solve_transposed(transposed_shear: Callable[[Array], Array], both: Array) -> Array:
        u, v = parted(both)
        zeros = [jnp.zeros_like(part) for part in u]
        pulled = transpose(lambda: parted(transposed_shear(joined(zeros, -v)))[0], v)
        return joined(list(map(lax.add, u, pulled)), v)

    given = joined(inputs, jnp.zeros_like(like))
    return parted(lax.custom_linear_solve(shear, given, solve, solve_transposed))[1]
