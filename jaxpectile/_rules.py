"""Derivative rules that survive in a `scan`, and that spend nothing on inputs that do not move."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

# Before this release, JAX drops a rule when it moves the constant part of a `scan` out of the loop. A second
# derivative then goes through the function's own sort or loop, and fails or is silently wrong.
DROPS_RULES = jax.__version_info__ < (0, 12)


class CustomJvp:
    """`jax.custom_jvp`. If JAX drops the rule, it finds it again in a checkpoint, which it keeps whole."""

    def __init__(self, function: Callable[..., Any], nondiff_argnums: tuple[int, ...] = ()) -> None:
        self._layers = [jax.custom_jvp(function, nondiff_argnums)]
        if DROPS_RULES:
            kept = jax.checkpoint(self._layers[0], prevent_cse=False, static_argnums=nondiff_argnums)
            self._layers.append(jax.custom_jvp(kept, nondiff_argnums))

    def defjvp(self, rule: Callable[..., Any], symbolic_zeros: bool = False) -> None:
        for layer in self._layers:
            layer.defjvp(rule, symbolic_zeros)

    def __call__(self, *arguments: Any) -> Any:
        return self._layers[-1](*arguments)


def partial_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp`, with no work spent on the inputs that do not move."""
    leaves, tree = jax.tree.flatten(primals)
    moving = {i: dot for i, dot in enumerate(jax.tree.leaves(tangents)) if not isinstance(dot, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
