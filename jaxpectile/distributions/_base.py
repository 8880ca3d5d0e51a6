"""What a family must give, and how that becomes a variable for the iterations."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpectile import _arguments as arguments
from jaxpectile._arguments import Shape
from jaxpectile._tails import Tails


@dataclass_transform(eq_default=False, frozen_default=True)
class Distribution(abc.ABC):
    """The base of all families. A subclass is a frozen dataclass and a pytree of its annotated parameters.

    It needs no decorator and no `__init__`.

    The parameters broadcast to a batch, and must be finite. Python and NumPy values that break a constraint
    raise ValueError at once; JAX arrays give NaN in the results concerned.

    Attributes:
        discrete: Write `discrete = True` in a subclass that has atoms.

    Examples:
        >>> class Rayleigh(jxp.distributions.Distribution):
        ...     scale: float
        ...
        ...     def mean(self):
        ...         return self.scale * (jnp.pi / 2) ** 0.5
        ...
        ...     def support(self):
        ...         return 0, jnp.inf
        ...
        ...     def constraints(self):
        ...         return {"scale > 0": self.scale > 0}
        ...
        ...     def tails(self, x):
        ...         z = x / self.scale / 2**0.5
        ...         upper = self.mean() * jax.scipy.special.erfc(z)
        ...         return upper, upper + x - self.mean(), jnp.exp(-z * z), -jnp.expm1(-z * z)
        >>> print(f"{jxp.expectile(Rayleigh(1.0), 0.9):.3f}")
        1.870
    """

    discrete: ClassVar[bool] = False
    _ends_have_derivatives: ClassVar[bool] = True

    def __init_subclass__(cls: Any, **options: Any) -> None:
        super().__init_subclass__(**options)
        names = [
            field.name for field in dataclasses.fields(dataclasses.dataclass(cls, eq=False, frozen=True))
        ]
        if "discrete" in names:
            raise TypeError("discrete is no parameter; write discrete = True, with no annotation")

        def unflatten(_: None, children: Any) -> Distribution:
            rebuilt = object.__new__(cls)
            vars(rebuilt).update(zip(names, children, strict=True))
            return rebuilt

        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda self: ([(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None),
            unflatten,
        )

    def __post_init__(self) -> None:
        vars(self).update({name: read_parameter(value, name) for name, value in vars(self).items()})
        self._check()

    @abc.abstractmethod
    def mean(self) -> Any:
        """E X."""

    @abc.abstractmethod
    def tails(self, x: Array) -> tuple[Any, Any, Any, Any]:
        """E(X − x)₊, E(X − x)₋, P(X > x) and P(X ≤ x), elementwise, for x inside the support.

        Only the smaller of the first two is used, so only that one need be accurate.
        """

    def support(self) -> tuple[Any, Any]:
        """The two ends, which are the expectiles at α = 0 and 1."""
        return -np.inf, np.inf

    def constraints(self) -> dict[str, Any]:
        """Each rule for the parameters, in words, with where it holds. Use operators, which NumPy shares."""
        return {}

    @property
    def batch_shape(self) -> Shape:
        """The shape to which the parameters broadcast."""
        return arguments.common_shape(**{name: np.shape(value) for name, value in vars(self).items()})

    @property
    def dtype(self) -> np.dtype:
        """The type of results."""
        return arguments.common_type(*jax.tree.leaves(self))

    def _check(self) -> None:
        _ = self.batch_shape
        for rule, holds in self.constraints().items():
            if not isinstance(holds, Array) and not np.all(holds):
                raise ValueError(f"{type(self).__name__} needs {rule}, but got {self!r}")

    def _start(self, log_odds: Array) -> Any:
        """A guess at the expectile of the level with these odds. It changes the time, never the answer."""
        return self.mean()

    def _footprint(self) -> Any:
        """Zeros of the batch's shape that depend on every parameter, and are NaN where one is not finite."""
        return sum(0 * value for value in vars(self).values())

    def _valid(self) -> Array:
        valid = jnp.isfinite(self._footprint() + self.mean())
        for holds in self.constraints().values():
            valid &= holds
        return valid


def read_parameter(value: Any, name: str) -> Any:
    """A Python number stays one, so that it takes the type of the other parameters."""
    array = arguments.unmasked(value, name)
    if isinstance(array, Array):
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0
    arguments.require(array, np.isfinite, name, "finite")
    narrowed = arguments.to_float(array, name)
    return (
        float(array) if array.ndim == 0 and (type(value) is float or array.dtype.kind in "iub") else narrowed
    )


class Population(NamedTuple):
    """A distribution as a variable, with tails on the whole line."""

    distribution: Distribution

    @classmethod
    def of(cls, distribution: Distribution, dtype: np.dtype) -> Self:
        def cast(leaf: Any) -> Any:
            return jnp.asarray(leaf, dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

        return cls(jax.tree.map(cast, distribution))

    @property
    def footprint(self) -> Array:
        return jnp.asarray(self.distribution._footprint())

    @property
    def valid(self) -> Array:
        return self.distribution._valid()

    @property
    def mean(self) -> Array:
        return self.distribution.mean()

    @property
    def support(self) -> tuple[Any, Any]:
        return self.distribution.support()

    @property
    def reads(self) -> int:
        return 16  # a special function takes about that long

    def tails(self, x: Array) -> Tails:
        mean, (low, high) = self.mean, self.support
        before, after = x < low if self.distribution.discrete else x <= low, x >= high
        upper, lower, above, below = self.distribution.tails(jnp.where(before | after, mean, x))
        # The larger tail is the smaller one plus the distance to the mean, with nothing to cancel.
        small = jnp.where(x >= mean, upper, lower)
        small = jnp.where(before | after | (small < 0), 0, small)
        return Tails(
            jnp.where(x >= mean, small, small + (mean - x)),
            jnp.where(x >= mean, small + (x - mean), small),
            jnp.where(after, 0, jnp.where(before, 1, above)),
            jnp.where(after, 1, jnp.where(before, 0, below)),
        )

    def interval(self, x: Array) -> tuple[Array, Array]:
        return x, x
