"""From a caller's arguments to one checked problem, and the method that suits it."""

import math
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpectile import _arguments as arguments
from jaxpectile._arguments import Axis, Shape
from jaxpectile._choice import cpu_limit, general_limit, kind_of, plain_method
from jaxpectile._data import Data
from jaxpectile._grid import read_points
from jaxpectile._methods import IN_TURN, METHODS, PLAIN
from jaxpectile._native import kernel_info
from jaxpectile._placement import LOCAL
from jaxpectile._samples import AxisNames
from jaxpectile._sorted_sample import read_data
from jaxpectile._tails import level_pair

NAN_POLICIES = ("propagate", "omit", "raise")


def read_problem(
    a: Any,
    alpha: Any,
    weights: Any,
    axis: Axis,
    where: Any,
    nan_policy: str = "propagate",
    axis_name: Hashable | None = None,
    points: Any = None,
    name: str = "a",
) -> tuple[Data, Any]:
    """The checked sample, and the levels stacked on their complements."""
    arguments.option(nan_policy, "nan_policy", NAN_POLICIES)
    data = read_data(a, weights, axis, where, name)
    pair = level_pair(alpha, data.working_type)
    data.omit_nan = nan_policy == "omit"
    if axis_name is not None:
        data.axis_names = _bound_names(axis_name)
    data.place(pair, points)
    if nan_policy == "raise":
        _refuse_nan(data)
    return data, pair


def read_start(x0: Any, dtype: np.dtype, levels: Shape, batch: Shape) -> tuple[Any, Shape]:
    if x0 is None:
        return None, levels
    start, leading = read_points(x0, "x0", dtype, levels, batch)
    arguments.require(start, np.isfinite, "x0", "finite")
    return start, leading


def _bound_names(axis_name: Hashable) -> AxisNames:
    names = tuple(axis_name) if isinstance(axis_name, tuple | list) else (axis_name,)
    try:
        lax.axis_size(names)
    except NameError:
        raise ValueError(
            f"axis_name {axis_name!r} is no axis of an enclosing shard_map, pmap or vmap"
        ) from None
    return names


def _refuse_nan(data: Data) -> None:
    on_host = not any(isinstance(array, jax.Array) for array in data.arrays)
    xp: Any = np if on_host else jnp
    found = xp.broadcast_to(xp.isnan(data.values), data.shape)
    for present in (data.weights, data.where):
        found = found if present is None else found & xp.broadcast_to(present.astype(bool), data.shape)
    try:
        has_nan = bool(found.any())
    except jax.errors.ConcretizationTypeError:
        raise ValueError(
            "nan_policy='raise' must read the data, which it cannot under jit or vmap; "
            "use 'propagate' or 'omit'"
        ) from None
    if has_nan:
        raise ValueError("the sample holds NaN, and nan_policy is 'raise'")


def platform_of(*arrays: Any) -> str:
    """That of the first array that lies on a device, or else the default one."""
    for array in arrays:
        if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
            return next(iter(array.devices())).platform
    default = jax.default_device.value or jax.default_backend()
    return default if isinstance(default, str) else default.platform


def concrete_on_a_cpu(*arrays: Any) -> bool:
    """Whether none is traced, and a call that no `jit` encloses would run on a CPU."""
    for array in arrays:
        if array is None or isinstance(array, np.ndarray):  # far quicker than asking for a JAX type
            continue
        if isinstance(array, jax.core.Tracer) or platform_of(array) != "cpu":
            return False
    return platform_of() == "cpu"


def _on_one_cpu(data: Data) -> bool:
    return not data.axis_names and data.placement == LOCAL and platform_of(*data.arrays) == "cpu"


def most_streamed_levels(data: Data, row_by_row: bool = False) -> float:
    """A CPU has limits of its own, which were measured on one device.

    A function that works `row_by_row` takes no tiles, and does not see through a vmap.
    """
    if not _on_one_cpu(data):
        return general_limit(data.length)
    kind = kind_of(data.working_type, data.is_weighted)
    return cpu_limit(math.prod(data.batch_shape), data.length, kind, one_pass=row_by_row)


def resolve_method(method: str, data: Data, levels: int) -> str:
    """Settles all that the shapes and the placement can.

    `"auto"` remains where the platform decides, and `PLAIN` where the `vmap`s around the call do.
    """
    arguments.option(method, "method", METHODS)
    if method == "native":
        if not kernel_info().available:
            raise ValueError(
                f"method='native' cannot run, as {kernel_info().reason}. 'auto' works without it"
            )
        if data.is_split or data.placement.on_hidden_mesh:
            raise ValueError(
                "method='native' needs whole rows on each device, which axis_name, a split sample or an "
                "automatic mesh under jit do not give it; use method='streaming' or 'auto'"
            )
        return method
    if method != "auto":
        return method + IN_TURN if _on_one_cpu(data) else method
    if data.tables is not None and not data.is_split:
        return "two_sided"
    if (
        data.is_split
        or data.placement.hidden > 1
        or data.placement.on_hidden_mesh
        or not kernel_info().available
    ):
        return PLAIN if _on_one_cpu(data) else plain_method(levels, general_limit(data.length))
    return "auto"
