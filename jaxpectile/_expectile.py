"""The front door: `expectile`, `solve` and `choose_method`."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from jax import Array
from jax.core import Tracer

from jaxpectile import _arguments as arguments
from jaxpectile import _population as population
from jaxpectile._arguments import Axis
from jaxpectile._choice import general_limit, plain_method
from jaxpectile._iteration import MAX_COUNT
from jaxpectile._methods import EAGER, PLAIN
from jaxpectile._problem import (
    concrete_on_a_cpu,
    most_streamed_levels,
    platform_of,
    read_problem,
    read_start,
    resolve_method,
)
from jaxpectile._roots import expectile_of, solution_of
from jaxpectile.distributions import Distribution


class Solution(NamedTuple):
    """How an iteration ended. Each field has the shape of `expectile`'s result.

    Attributes:
        value: The expectile, or the last iterate where `converged` is false.
        steps: Applications of the map until the value was reached, the closed form included. It is 0
            where nothing had to be iterated, and the count stops at 2³⁰.
        converged: False where `max_steps` ran out, and where the value is NaN.
    """

    value: Array
    steps: Array
    converged: Array


def expectile(
    a: Any,
    alpha: Any = 0.5,
    *,
    weights: Any = None,
    axis: Axis = None,
    where: Any = None,
    keepdims: bool = False,
    nan_policy: str = "propagate",
    method: str = "auto",
    axis_name: Hashable | None = None,
) -> Array:
    """The expectile of `a` at each level `alpha`.

    The α-expectile is the one number e with α·E(X − e)₊ = (1 − α)·E(X − e)₋. It minimises the squared
    error in which points above e weigh α and the others 1 − α. It is the minimum, the mean and the
    maximum at α = 0, ½ and 1. It moves with shifts and scalings of the sample, increases with α and with
    each point, and is subadditive for α ≥ ½.

    It is differentiable in `a`, `weights` and `alpha`, in both modes and to any order.

    Args:
        a: The sample, a `SortedSample`, or one of `jaxpectile.distributions`.
        alpha: Levels in [0, 1], of any shape and in any order.
        weights: Finite and not negative. They broadcast against `a`; with one integer `axis`, 1-D
            weights lie along it. A point of weight 0 is absent, even if it is NaN or infinite.
        axis: The axis or axes that hold the points; None for all.
        where: Booleans that broadcast against `a`; a point is absent where they are false.
        keepdims: Whether to leave the reduced axes in the result, with length 1.
        nan_policy: A NaN makes its own row NaN (`"propagate"`), is absent (`"omit"`), or raises
            ValueError (`"raise"`, outside `jit` only).
        method: `"auto"`, `"native"`, `"streaming"`, `"two_sided"` or `"one_sided"`. All give the same
            value and derivatives, up to rounding.
        axis_name: An axis, or a tuple of axes, of an enclosing `shard_map`, `pmap` or `vmap` along
            which the sample continues.

    Returns:
        An array of shape `alpha.shape` followed by the axes that remain, in the float type of `a`. It is
        NaN for a row with no points, and where a JAX array holds a level or weight that is not allowed.

    Raises:
        ValueError: For a shape or an option that does not fit, and for Python or NumPy levels or
            weights that are not allowed.
        TypeError: For data that is not real numbers.

    Examples:
        >>> print(jxp.expectile([1, 2, 5, 8], [0.0, 0.25, 0.5, 1.0]))
        [1.   2.75 4.   8.  ]
        >>> print(jax.grad(jxp.expectile)(jnp.array([1.0, 2.0, 5.0, 8.0]), 0.25))
        [0.375 0.375 0.125 0.125]
    """
    if isinstance(a, Distribution):
        population.refuse(
            weights=weights, axis=axis, where=where, axis_name=axis_name, keepdims=keepdims or None
        )
        population.refuse(nan_policy=None if nan_policy == "propagate" else nan_policy)
        return population.expectile_of(a, population.read_levels(a, alpha), population.read_method(method))
    data, pair = read_problem(a, alpha, weights, axis, where, nan_policy, axis_name)
    method = resolve_method(method, data, pair.size // 2)
    if method == "auto" and concrete_on_a_cpu(*data.arrays, pair):
        value = expectile_of(data, pair, EAGER, bool(keepdims))
        if not isinstance(value, Tracer):  # or a jit closed over the arrays, and may be for any platform
            return value
    return expectile_of(data, pair, method, bool(keepdims))


def solve(
    a: Any,
    alpha: Any,
    *,
    method: str = "two_sided",
    x0: Any = None,
    max_steps: int | None = None,
    weights: Any = None,
    axis: Axis = None,
    where: Any = None,
    axis_name: Hashable | None = None,
) -> Solution:
    """Runs an iteration to the expectile, and says how it ended.

    Args:
        a: As for `expectile`, and so are `alpha`, `weights`, `axis`, `where` and `axis_name`.
        method: `"one_sided"` iterates φ; the other methods of `expectile` iterate ψ.
        x0: The start, which broadcasts against the result. The default is the mean.
        max_steps: The most steps to take. By default the iteration runs to its finite end.

    Returns:
        A `Solution`, whose value is differentiable where it converged.

    Examples:
        >>> solution = jxp.solve([1, 2, 3, 6], 1 / 8, x0=6)
        >>> print(f"{solution.value:.3f}", solution.steps, solution.converged)
        1.800 4 True
    """
    if max_steps is not None:
        max_steps = arguments.integer(max_steps, "max_steps", least=0)
        max_steps = max_steps if max_steps < MAX_COUNT else None
    if isinstance(a, Distribution):
        population.refuse(weights=weights, axis=axis, where=where, axis_name=axis_name)
        pair = population.read_levels(a, alpha)
        start, leading = read_start(x0, pair.dtype, pair.shape[1:], a.batch_shape)
        return Solution(
            *population.solution_of(a, pair, start, leading, population.read_method(method), max_steps)
        )
    data, pair = read_problem(a, alpha, weights, axis, where, axis_name=axis_name, points=x0)
    start, leading = read_start(x0, data.working_type, pair.shape[1:], data.batch_shape)
    method = resolve_method(method, data, pair.size // 2)
    return Solution(*solution_of(data, pair, start, leading, method, max_steps))


def choose_method(
    a: Any,
    alpha: Any = 0.5,
    *,
    weights: Any = None,
    axis: Axis = None,
    where: Any = None,
    axis_name: Hashable | None = None,
) -> str:
    """The method that `expectile` runs for these arguments when `method` is `"auto"`.

    For traced arrays the answer is that for JAX's default device, as if no `vmap` enclosed the call.

    Examples:
        >>> jxp.choose_method(jxp.SortedSample([1.0, 2.0, 7.0]), 0.9)
        'two_sided'
    """
    if isinstance(a, Distribution):
        return population.read_method("auto")
    data, pair = read_problem(a, alpha, weights, axis, where, axis_name=axis_name)
    method = resolve_method("auto", data, pair.size // 2)
    if method == PLAIN:
        return plain_method(pair.size // 2, most_streamed_levels(data))
    if method != "auto":
        return method
    on_a_cpu = platform_of(*data.arrays) == "cpu"
    return "native" if on_a_cpu else plain_method(pair.size // 2, general_limit(data.length))
