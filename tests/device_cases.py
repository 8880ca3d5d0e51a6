"""Sharded samples on eight CPU devices. test_placement.py runs this in a process that has them."""

import contextlib
import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from oracle import Exact

import jaxpectile as jxp

RNG = np.random.default_rng(0)
VALUES, WEIGHTS = np.float32(RNG.standard_t(3, (8, 1000))), np.float32(RNG.random(1000))
LEVELS, GRID = np.array([0.05, 0.9]), np.linspace(0, 1, 21)
SPLITS = {"batch": P(("x", "y")), "sample": P(None, ("x", "y")), "both": P("x", "y")}
KINDS = {
    "auto": (AxisType.Auto,) * 2,
    "explicit": (AxisType.Explicit,) * 2,
    "mixed": (AxisType.Explicit, AxisType.Auto),
}


def mesh_of(kind):
    return jax.make_mesh((2, 4), ("x", "y"), axis_types=KINDS[kind])


def collectives(text):
    """Each collective as its name, the number of elements that it moves, and whether it is in a loop."""
    found = []
    for shapes, name, rest in re.findall(
        r"= (.*?) (all-\w+(?:-all)?|collective-\w+|reduce-scatter)(?:-start)?\((.*)", text
    ):
        sizes = [
            math.prod(map(int, filter(None, dims.split(",")))) for dims in re.findall(r"\[([\d,]*)\]", shapes)
        ]
        found.append((name, sum(sizes), "/while/" in rest, shapes))
    return found


def value_and_gradient(levels, **options):
    def total(z):
        value = jxp.expectile(z, levels, **{"axis": -1} | options)
        return value.sum(), value

    return jax.grad(total, has_aux=True)


def exact(levels, weights=None, axis=-1):
    """What `value_and_gradient` should give for VALUES, from fractions and the formula."""
    rows = VALUES.ravel() if axis is None else np.moveaxis(VALUES, axis, -1)
    samples = [Exact(row, weights) for row in np.atleast_2d(rows)]
    values, gradient = [], 0
    for alpha in np.ravel(levels):
        value = np.reshape([float(sample.expectile(alpha)) for sample in samples], rows.shape[:-1])
        residuals = rows - value[..., None]
        pull = np.select([residuals > 0, residuals < 0], [alpha, 1 - alpha], 0.5)
        pull *= 1 if weights is None else weights
        values.append(value)
        gradient += pull / pull.sum(-1, keepdims=True)
    gradient = gradient.reshape(VALUES.shape) if axis is None else np.moveaxis(gradient, -1, axis)
    return gradient, np.reshape(values, np.shape(levels) + rows.shape[:-1])


def assert_same(found, expected):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(one, other, rtol=2e-5, atol=1e-6)


def check(function, sharding, expected):
    """Runs the function on VALUES, and returns the compiled program's collectives."""
    compiled = jax.jit(function).lower(sharded := jax.device_put(VALUES, sharding)).compile()
    found = compiled(sharded)
    assert found[0].sharding.is_equivalent_to(sharding, VALUES.ndim)
    assert_same(found, expected)
    moved = collectives(compiled.as_text())
    assert {name for name, *_ in moved} <= {"all-reduce"}
    return moved


@pytest.mark.parametrize(
    ("kind", "split", "levels"),
    [(kind, split, LEVELS) for kind in KINDS for split in SPLITS if kind != "mixed" or split == "both"]
    + [(kind, split, GRID) for kind in ("auto", "explicit") for split in ("batch", "both")],
)
def test_the_sample_never_moves(kind, split, levels):
    mesh, function = mesh_of(kind), value_and_gradient(levels, weights=WEIGHTS)
    with jax.set_mesh(mesh) if kind != "auto" else contextlib.nullcontext():
        moved = check(function, NamedSharding(mesh, SPLITS[split]), exact(levels, WEIGHTS))
    # Under an automatic mesh the devices also agree on one flag, for when to stop.
    data = [
        (size, in_loop)
        for _, size, in_loop, shapes in moved
        if shapes.split("{")[0] not in ("pred[]", "s32[]")
    ]
    if split == "batch":
        assert data == []
    else:
        assert sum(in_loop for _, in_loop in data) == 1
        assert max(size for size, _ in data) <= 12 * len(VALUES) * len(levels)


@pytest.mark.parametrize("kind", ["auto", "explicit"])
@pytest.mark.parametrize("axis", [None, 0])
def test_other_axes(kind, axis):
    sharding = NamedSharding(mesh_of(kind), SPLITS["both"])
    assert check(value_and_gradient(LEVELS, axis=axis), sharding, exact(LEVELS, axis=axis))


def test_shardings_given_only_to_jit():
    function = jax.jit(
        value_and_gradient(LEVELS), in_shardings=NamedSharding(mesh_of("auto"), SPLITS["sample"])
    )
    assert {name for name, *_ in collectives(function.lower(VALUES).compile().as_text())} == {"all-reduce"}
    assert_same(function(VALUES), exact(LEVELS))


@pytest.mark.parametrize("kind", ["auto", "explicit"])
def test_eager_calls(kind):
    by_row, by_point = (
        jax.device_put(VALUES, NamedSharding(mesh_of(kind), SPLITS[s])) for s in ("batch", "sample")
    )
    _, expected = exact(LEVELS)
    assert jxp.choose_method(by_row, axis=1) == jxp.choose_method(VALUES)
    assert_same(jxp.expectile(by_row, LEVELS, axis=1), expected)
    assert_same(jxp.expectile(jxp.SortedSample(by_row, axis=1), LEVELS), expected)
    for method in ("auto", "one_sided", "two_sided"):
        assert_same(jxp.solve(by_point, LEVELS, axis=1, x0=1, method=method).value, expected)
    assert_same(jxp.iterates(by_point, LEVELS, 2, axis=1), jxp.iterates(VALUES, LEVELS, 2, axis=1))
    with pytest.raises(ValueError, match="'streaming'"):
        jxp.expectile(by_point, axis=1, method="native")
    with pytest.raises(ValueError, match="'streaming'"):
        jxp.SortedSample(by_point, axis=1)


@pytest.mark.parametrize("kind", ["auto", "explicit"])
@pytest.mark.parametrize(("split", "method"), [("batch", "auto"), ("sample", "auto"), ("batch", "two_sided")])
def test_vmap_over_a_sharded_batch(kind, split, method):
    mesh, function = mesh_of(kind), jax.vmap(value_and_gradient(LEVELS, weights=WEIGHTS, method=method))
    gradient, values = exact(LEVELS, WEIGHTS)
    with jax.set_mesh(mesh):
        check(function, NamedSharding(mesh, SPLITS[split]), (gradient, values.T))


def test_vmap_over_a_split_batch_with_arrays_that_its_rows_share():
    weights = WEIGHTS[:40]

    def of_row(z):
        pairwise = jax.grad(lambda *given: jxp.pairwise_expectile_loss(*given, LEVELS), (0, 1))
        mixture = jxp.distributions.Mixture([jxp.distributions.Normal(z[0]), jxp.distributions.Uniform()])
        return (
            jxp.expectile(z, 0.9, method="two_sided"),
            pairwise(z[:2], weights),
            pairwise(weights[:2], z),
            jxp.leave_one_out(z, 0.9),
            jxp.sensitivity(z, 0.9, weights=weights).d_alpha,
            jxp.expectile(mixture, 0.9),
        )

    expected = jax.tree.map(lambda *rows: np.stack(rows), *map(jax.jit(of_row), VALUES[:, :40]))
    with jax.set_mesh(mesh_of("explicit")):
        assert_same(jax.jit(jax.vmap(of_row))(jax.device_put(VALUES[:, :40], SPLITS["batch"])), expected)


@pytest.mark.skipif(not jxp.kernel_info().available, reason="no kernel here")
def test_the_kernel_under_jit_with_no_mesh():
    function = value_and_gradient(LEVELS, method="native")
    assert_same(jax.jit(function)(VALUES), exact(LEVELS))


@pytest.mark.parametrize("kind", ["auto", "explicit"])
def test_one_level_of_a_sharded_batch(kind):
    check(value_and_gradient(0.9), NamedSharding(mesh_of(kind), SPLITS["batch"]), exact(0.9))


def test_bad_points_on_one_device_reach_the_whole_row():
    values, where = VALUES.copy(), np.ones(VALUES.shape, bool)
    values[0, 3], values[1, 999], values[2, 0], where[3], where[4, :990] = np.nan, np.inf, 3e38, False, False
    sharded = jax.device_put(values, NamedSharding(mesh_of("explicit"), SPLITS["sample"]))
    for levels in (LEVELS, GRID):
        assert_same(
            jxp.expectile(sharded, levels, where=where, axis=1),
            jxp.expectile(values, levels, where=where, axis=1),
        )


@pytest.mark.parametrize("kind", ["auto", "explicit", "shard_map"])
def test_derivatives_in_the_level_of_a_split_sample(kind):
    def two_derivatives(z, weights, **options):
        first = jax.grad(lambda t: jxp.expectile(z, t * LEVELS, weights=weights, axis=1, **options).sum())
        return jax.jvp(first, (0.5,), (1.0,))

    function, mesh = two_derivatives, mesh_of("auto" if kind == "shard_map" else kind)
    if kind == "shard_map":
        inner = functools.partial(two_derivatives, axis_name=("x", "y"))
        function = jax.shard_map(
            inner, mesh=mesh, in_specs=(P(None, ("x", "y")), P(("x", "y"))), out_specs=P()
        )
    sharded = jax.device_put(VALUES, NamedSharding(mesh, SPLITS["sample"]))
    assert_same(jax.jit(function)(sharded, WEIGHTS), two_derivatives(VALUES, WEIGHTS))


def risk(parameter, batch, levels, axis_name=None):
    return jxp.expectile(jnp.sin(parameter * batch), levels, axis_name=axis_name).sum()


@pytest.mark.parametrize("levels", [LEVELS, GRID], ids=["few", "many"])
def test_a_data_parallel_step_sees_the_global_batch(levels):
    expected = jax.value_and_grad(risk)(0.3, VALUES, levels)
    mesh = mesh_of("auto")

    def step(parameter, batch, name=("x", "y")):
        return jax.value_and_grad(risk)(parameter, batch, levels, name)

    mapped = jax.shard_map(step, mesh=mesh, in_specs=(P(), P("x", "y")), out_specs=P())
    assert_same(jax.jit(mapped)(0.3, VALUES), expected)
    outside = jax.shard_map(
        lambda p, b: risk(p, b, levels, ("x", "y")), mesh=mesh, in_specs=(P(), P("x", "y")), out_specs=P()
    )
    assert_same(jax.value_and_grad(outside)(0.3, VALUES), expected)
    for transform in (jax.pmap, jax.vmap):
        averaged = transform(lambda batch: jax.lax.pmean(step(0.3, batch, "i"), "i"), axis_name="i")(VALUES)
        assert_same(jax.tree.map(lambda array: array[0], averaged), expected)


def test_inside_shard_map_each_device_may_solve_its_own_rows():
    mesh = mesh_of("auto")
    own = jax.shard_map(
        value_and_gradient(0.9), mesh=mesh, in_specs=SPLITS["batch"], out_specs=SPLITS["batch"]
    )
    assert check(own, NamedSharding(mesh, SPLITS["batch"]), exact(0.9)) == []


@pytest.mark.parametrize("checked", [True, False])
def test_inside_shard_map_the_devices_may_share_the_weights_and_their_gradient(checked):
    def total(z, w):
        return jxp.expectile(z, LEVELS, weights=w, axis=1).sum(keepdims=True)

    mesh, rows = mesh_of("auto"), SPLITS["batch"]
    mapped = jax.shard_map(total, mesh=mesh, in_specs=(rows, P()), out_specs=rows, check_vma=checked)

    @jax.jit(static_argnums=0)
    def both_modes(f, *given):
        return jax.grad(lambda *given: f(*given).sum(), (0, 1))(*given), jax.jvp(f, given, given)[1].sum()

    assert_same(*(both_modes(f, VALUES, WEIGHTS[None]) for f in (mapped, total)))


def test_the_other_functions_take_a_sharded_batch():
    def everything(z):
        return (
            jxp.expectile_loss(z, z[:, :1], 0.9),
            jax.value_and_grad(lambda z: jxp.pairwise_expectile_loss(z[:, :2], z, LEVELS).sum())(z),
            jxp.impute(z[:, :2], LEVELS),
            jxp.sensitivity(z, 0.9, axis=1).d_sample,
            jxp.expectile_level(z, 0.5, axis=1),
            jxp.leave_one_out(z, 0.9, axis=1),
            jxp.risk_contributions(z.reshape(8, 10, 2), 0.9),
            jxp.standard_error(z, 0.9, axis=1, lags=1),
            jxp.standard_error(z, 0.9, axis=1, method="bootstrap", key=jax.random.key(0), n_resamples=9),
            jxp.expectile(jxp.distributions.Gamma(z * z + 1), 0.9),
            jxp.expectile(jxp.distributions.Uniform(z, z + 1), 0.9),
        )

    mesh, values = mesh_of("explicit"), VALUES[:, :20]
    expected = jax.jit(everything)(values)
    with jax.set_mesh(mesh):
        assert_same(jax.jit(everything)(jax.device_put(values, SPLITS["batch"])), expected)


@pytest.mark.parametrize("method", ["streaming", "two_sided"])
def test_symbolic_rows_and_levels_export_where_a_split_could_be_hidden(method):
    def of_rows(rows, levels):
        return jax.vmap(lambda row: jxp.expectile(row, levels, method=method))(rows)

    rows, count = jax.export.symbolic_shape("rows, k")
    shapes = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((rows, 40), (count,)))
    values, levels = VALUES[:3, :40], np.float32(LEVELS)
    found = jax.export.export(jax.jit(of_rows))(*shapes).call(values, levels)
    assert_allclose(found, [[float(Exact(row).expectile(a)) for a in LEVELS] for row in values], rtol=1e-5)


@pytest.mark.parametrize(("kind", "split"), [("explicit", P(None, "x")), ("mixed", P("x"))])
@pytest.mark.parametrize("name", ["weights", "where"])
def test_sensitivity_where_only_the_weights_or_the_mask_are_split(kind, split, name):
    def both(z, given):
        return tuple(f(z, 0.9, axis=1, **{name: given}) for f in (jxp.sensitivity, jxp.standard_error))

    values, given = VALUES[0, :16], abs(VALUES[:, 16:32]) if name == "weights" else VALUES[:, 16:32] < 1
    expected = both(values, given)
    with jax.set_mesh(mesh_of(kind)):
        assert_same(
            (both if kind == "mixed" else jax.jit(both))(values, jax.device_put(given, split)), expected
        )


def test_sensitivity_where_a_vmap_over_weights_alone_is_split_on_a_mixed_mesh():
    def both(weights):
        return tuple(f(VALUES[0, :16], 0.9, weights=weights) for f in (jxp.sensitivity, jxp.standard_error))

    weights = abs(VALUES[:, 16:32])
    expected = jax.vmap(both)(weights)
    with jax.set_mesh(mesh_of("mixed")):
        assert_same(jax.vmap(both)(jax.device_put(weights, P("x"))), expected)
