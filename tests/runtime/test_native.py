"""Our own compiler, against XLA on the same functions and against NumPy."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxflu.runtime import cache
from jaxflu.runtime.backend import CannotServe, Computation
from jaxflu.runtime.effort import Effort
from jaxflu.runtime.inverse import inverted
from jaxflu.runtime.native import backend, machine

pytestmark = pytest.mark.native

NATIVE = backend.NativeBackend()


def call(function, *arguments, effort=Effort.LOOPS):
    return NATIVE.compile(Computation(function), arguments, effort)()


def both_ways(function, *rows):
    """The results for all the rows side by side, and for each row alone."""
    together = NATIVE.compile_rows(
        Computation(lambda row: function(*row)), (), rows, 1, Effort.LOOPS
    )
    alone = [call(function, *row) for row in zip(*rows, strict=True)]
    return together(), jax.tree.map(lambda *each: np.stack(each), *alone)


def assert_as_xla(function, *rows):
    jitted = jax.jit(function)
    each = [jitted(*row) for row in zip(*rows, strict=True)]
    expected = jax.tree.leaves(jax.tree.map(lambda *parts: np.stack(parts), *each))
    for found in both_ways(function, *rows):
        for x, y in zip(jax.tree.leaves(found), expected, strict=True):
            assert (x.shape, x.dtype) == (y.shape, y.dtype)
            tolerance = 1e-11 if x.dtype == np.float64 else 1e-5
            np.testing.assert_allclose(x * 1.0, y * 1.0, rtol=tolerance, atol=tolerance)


SPECIAL = [0.0, 1.0, -1.0, 0.5, 1.5, 2.5, -2.5, 1e-300, 1e300, np.inf, -np.inf, np.nan]


def test_arithmetic_at_special_values():
    x, y = (each.ravel() for each in np.meshgrid(SPECIAL, SPECIAL))

    def everything(x, y):
        single = (jnp.exp, jnp.log, jnp.sqrt, jnp.tanh, jnp.abs, jnp.sign, jnp.floor, jnp.ceil)
        single += (jnp.round, lax.round, jnp.isfinite, jnp.square, lax.rsqrt, jax.nn.sigmoid)
        paired = (jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum)
        paired += (jnp.less, jnp.greater_equal, jnp.equal, jnp.not_equal, jnp.power, jnp.remainder)
        others = x**3, x**-2, x**2.0, jnp.clip(x, 0, 1), x.astype(int), x.astype(np.float32) * 2
        return [f(x) for f in single], [f(x, y) for f in paired], others

    assert_as_xla(everything, x, y)
    assert_as_xla(everything, x.reshape(6, 24), y.reshape(6, 24))


def test_whole_numbers():
    a, b = (each.ravel() for each in np.meshgrid([-7, -1, 0, 3, 2**40], [-2, -1, 0, 1, 5]))

    def everything(a, b):
        narrow = a.astype(np.int32)
        return a // b, a % b, lax.div(a, b), a & b, a | b, ~a, abs(a), a / 3, narrow < b, a != 0

    assert_as_xla(everything, a, b)


@pytest.mark.parametrize("dtype", [np.uint32, np.int32])
def test_shifts(dtype):
    def everything(x):
        shifts = (lax.shift_left, lax.shift_right_logical)
        return [shift(x, dtype(places)) for shift in shifts for places in (0, 1, 13, 31, 32, 40)]

    assert_as_xla(everything, np.array([0, 1, 12345, 2**31 - 1, 2**31, 2**32 - 1]).astype(dtype))


@pytest.mark.parametrize("name", ["log", "exp"])
def test_elementary_functions_keep_every_digit(name):
    random = np.random.default_rng(0)
    wide, near = random.uniform(-700, 700, (2, 5000)), random.normal(0, 0.5, (2, 5000))
    x = np.concatenate([wide, near, near * 1e-8])
    x = np.exp(x) if name == "log" else x
    exact = getattr(np, name)(x.astype(np.longdouble))
    for found in both_ways(getattr(jnp, name), x):
        assert np.max(np.abs(found - exact) / np.spacing(np.abs(found))) < 1.5


def test_log1p_keeps_the_digits_of_a_small_argument():
    x = np.geomspace(1e-300, 1e300, 400)
    x = np.stack([x, -np.geomspace(1e-300, 0.999, 400)])
    for found in both_ways(jnp.log1p, x):
        np.testing.assert_allclose(found, np.log1p(x), rtol=1e-15)
    assert_as_xla(jnp.log1p, np.array([0.0, -1.0, -2.0, np.inf, -np.inf, np.nan]))


@pytest.mark.parametrize("length", [17, 2000, 2001])
def test_a_sum_of_logarithms(length):
    rows = np.exp(np.random.default_rng(0).uniform(-600, 600, (9, length)))
    rows[1], rows[2] = 1.414, 0.7072
    rows[3:7, 5], rows[7, :2] = (0.0, np.inf, -1.0, np.nan), (0.0, np.inf)
    assert_as_xla(lambda x: jnp.log(x).sum(), rows)


def random_step(random, x, pool):
    """One operation that suits the array, as a function of the arrays so far."""
    axis, other = int(random.integers(x.ndim)), random.integers(len(pool))
    n, order = x.shape[axis], random.permutation(x.ndim)
    low, high = sorted(random.choice(n + 1, 2, replace=False))
    stride, places = random.integers(1, 3), random.integers(0, n, random.integers(1, 5))
    matrix, widths = random.normal(size=(n, 2)), [(0, 0, 0)] * x.ndim
    widths[axis] = (random.integers(3), random.integers(2), random.integers(2))

    def place(p):
        return (7 * jnp.abs(p[other].ravel()[0])).astype(int)

    def running(x, reverse):
        def step(carry, row):
            return jnp.sin(carry) + row * jnp.exp(-row * row), (carry * row)[..., None] * np.array(
                [1.0, 2.0]
            )

        rows = jnp.moveaxis(x, axis, 0)
        return lax.scan(step, rows[0], rows, reverse=reverse)[1].sum(axis=-1)

    def halved(x):
        def step(state):
            return state[0] / 2 + jnp.flip(state[1]) / 8, state[0], state[2] + 1

        going = lambda state: (jnp.abs(state[0]).max() > 0.3) & (state[2] < 9)  # noqa: E731
        return sum(lax.while_loop(going, step, (x, 2 * x, 0)))

    steps = [
        lambda x, p: jnp.sin(x) * x + p[other].sum() / 50,
        lambda x, p: x.transpose(order),
        lambda x, p: jnp.flip(x, axis),
        lambda x, p: x.reshape(-1),
        lambda x, p: x.reshape(n, -1),
        lambda x, p: lax.slice_in_dim(x, low, high, stride, axis),
        lambda x, p: lax.pad(x, p[other].max(), widths),
        lambda x, p: jnp.concatenate([x, lax.slice_in_dim(x, low, high, 1, axis) ** 2], axis),
        lambda x, p: jnp.repeat(x, 2, axis),
        lambda x, p: jnp.stack([x, -x], axis),
        lambda x, p: x - x.mean(axis, keepdims=True),
        lambda x, p: x.max(axis, keepdims=True) + x.argmin(axis, keepdims=True),
        lambda x, p: jnp.tensordot(x, matrix, (axis, 0)),
        lambda x, p: jnp.take(x, places, axis),
        lambda x, p: jnp.take(x, places + place(p), axis, fill_value=0.5),
        lambda x, p: lax.dynamic_slice_in_dim(x, place(p), high - low, axis),
        lambda x, p: lax.dynamic_update_index_in_dim(x, x.sum(axis), place(p), axis),
        lambda x, p: jnp.sort(x, axis) if n < 6 or x.shape == (n,) and n < 60 else x,
        lambda x, p: running(x, False),
        lambda x, p: running(x, True),
        lambda x, p: lax.scan(lambda s, row: (s + row * row, None), x[0], x)[0][None] / len(x),
        lambda x, p: halved(x),
        lambda x, p: lax.cond(x.sum() > 0.1, halved, jnp.cos, x),
        lambda x, p: lax.switch(place(p) % 3, [jnp.cos, lambda x: x, jnp.flip], x),
        lambda x, p: lax.fori_loop(0, place(p) % 4, lambda i, y: halved(y) / 9 + i * x, x),
        lambda x, p: jax.grad(lambda y: jnp.sum(jnp.diff(y, axis=axis, prepend=1.0) ** 2))(x),
    ]
    return steps[random.integers(len(steps))]


def random_program(seed, length=12, shapes=None, largest=400):
    random = np.random.default_rng(seed)
    shapes = shapes or [(int(random.integers(16, 40)), 3), (3, 3), (2, 17, 2), (17, 17)]
    pool, steps = [jax.ShapeDtypeStruct(shape, float) for shape in shapes], []
    while len(steps) < length:
        source = int(random.integers(max(len(pool) - 4, 0), len(pool)))
        step = random_step(random, pool[source], pool)
        result = jax.eval_shape(step, pool[source], pool)
        if result.size < largest and result.ndim < 5:
            pool.append(result)
            steps.append((source, step))

    def program(*arrays):
        arrays = list(arrays)
        for source, step in steps:
            arrays.append(step(arrays[source], arrays))
        return arrays[-5:]

    return program, [random.normal(size=(9, *shape)) for shape in shapes]


@pytest.mark.parametrize("seed", range(12))
def test_random_programs(seed):
    program, rows = random_program(seed)
    assert_as_xla(program, *rows)


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_on_dense_arrays(seed):
    shapes = [(90, 17), (17, 18, 19), (7, 8, 9), (2, 20, 85)]
    program, rows = random_program(seed, 8, shapes, largest=13_000)
    assert_as_xla(program, *(each[:5] for each in rows))


@pytest.mark.parametrize("sizes", [(1, 70, 3), (21, 17, 21), (5, 9, 7), (100, 16, 18), (3, 40, 1)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_products_by_loops(sizes, dtype):
    rows, depth, columns = sizes
    fixed = np.random.default_rng(1).normal(size=(depth, columns)).astype(dtype)

    def products(a, b):
        in_turn = lax.scan(lambda x, scale: (jnp.tanh(x @ b @ b.T * scale),) * 2, a, b[:9, 0] / 50)
        return a @ b, b.T @ jnp.sin(a).T, a[:, ::-1] @ fixed, a[0] @ b, a @ b[:, 0], in_turn

    random = np.random.default_rng(0)
    shapes = (5, rows, depth), (5, depth, columns)
    assert_as_xla(products, *(random.normal(0, 0.3, shape).astype(dtype) for shape in shapes))


@pytest.mark.parametrize("sizes", [(1, 200, 24), (24, 101, 24), (3, 64, 5), (7, 333, 1)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_long_sums_along_the_rows_of_both_factors(sizes, dtype):
    rows, depth, columns = sizes
    fixed = np.random.default_rng(1).normal(size=(columns, depth)).astype(dtype)

    def products(a, b):
        inner = jnp.inner(a, b), jnp.inner(a, fixed), jnp.inner(jnp.sin(b[1:]), a), b @ a[0]
        return inner, jnp.cos(b).sum(axis=1), b.T.reshape(depth, 1, -1).sum(axis=(2, 1))

    random = np.random.default_rng(0)
    shapes = (3, rows, depth), (3, columns + 1, depth)
    assert_as_xla(products, *(random.normal(0, 0.3, shape).astype(dtype) for shape in shapes))


@pytest.mark.parametrize("reverse", [False, True])
def test_products_with_the_matrices_that_a_scan_reads(reverse):
    def recursion(matrices, start):
        def step(carry, matrix):
            x, square = carry
            moved = jnp.tanh(matrix[:, :17] @ x + x @ matrix[:, 4:])
            return (moved, jnp.tanh(matrix @ matrix.T + square @ matrix[:, 2:19])), matrix[
                2:
            ] @ matrix[0]

        return lax.scan(step, (start, jnp.eye(17)), matrices, reverse=reverse)

    random = np.random.default_rng(0)
    assert_as_xla(recursion, random.normal(0, 0.2, (3, 11, 17, 21)), random.normal(size=(3, 17)))


def test_an_infinite_term_counts_once_where_vectors_overlap():
    terms = np.ones((90, 20))
    terms[5, 14] = np.inf
    np.testing.assert_array_equal(call(lambda x: (2 * x).sum(axis=1), terms), 2 * terms.sum(axis=1))


def random_recurrence(seed):
    """Sums and quotients that share their terms, of what is carried and of what is not."""
    random = np.random.default_rng(seed)
    picks, kinds = random.integers(1, 9, (40, 2)), random.integers(9, size=40)
    operations = (jnp.add, jnp.subtract, jnp.add, jnp.subtract, lambda a, b: -a)
    operations += (jnp.multiply, lambda a, b: a / (2 + b * b), lambda a, b: 0.3 * a - b)
    operations += (lambda a, b: jnp.where(a > 0.1, b, a),)

    def recurrence(start, rows, fixed):
        def step(carry, row):
            pool = [carry[0], row[0], fixed, carry[1], row[1], row[0] * fixed, carry[2], row[2]]
            for (first, second), kind in zip(picks, kinds, strict=True):
                pool.append(
                    operations[kind](pool[-first], pool[-second if kind % 2 else second - 1])
                )
            return jnp.sin(jnp.stack(pool[-3:])) / 9, jnp.stack([pool[-5], pool[11]])

        return lax.scan(step, start, rows, reverse=seed % 2 == 1)

    return recurrence, [random.uniform(-1, 1, (5, *shape)) for shape in ((3,), (21, 3), ())]


@pytest.mark.parametrize("seed", range(8))
def test_random_recurrences(seed):
    recurrence, rows = random_recurrence(seed)
    assert_as_xla(recurrence, *rows)


@pytest.mark.parametrize("reads_the_last", [False, True])
def test_a_course_that_is_carried_through_rounds_which_lanes_leave_in_turn(reads_the_last):
    def last_course(rates, rounds):
        def again(index, course):
            pushes = jnp.flip(course[1:]) / 2 if reads_the_last else jnp.zeros(len(rates))
            step = lambda y, x: (y * x[0] + x[1], y)  # noqa: E731
            end, earlier = lax.scan(step, 1.0 + index, (rates, pushes))
            return jnp.append(earlier, end)

        return lax.fori_loop(0, rounds, again, jnp.ones(len(rates) + 1))

    assert_as_xla(last_course, np.random.default_rng(0).uniform(size=(9, 20)), np.arange(9) % 5)


@pytest.mark.parametrize("lanes", [2, 5, 8, 13])
def test_a_team_of_lanes_shares_one_input(lanes):
    def halved(x):
        return lax.while_loop(lambda x: jnp.abs(x).max() > 0.5, lambda x: x / 2, x)

    def by_team(xs, shift):
        def member(team):
            own = halved(xs[team.rank] + shift)
            lead = team.gather(own).max(axis=0)
            return team.gather((lead - own, own[0] > 0))

        return NATIVE.in_team(lanes, member)

    def by_one(xs, shift):
        every = jnp.stack([halved(x + shift) for x in xs])
        return every.max(axis=0) - every, every[:, 0] > 0

    random = np.random.default_rng(0)
    rows = random.normal(size=(3, lanes, 23)) * 3.0 ** np.arange(lanes)[:, None], np.arange(3.0)
    expected = [np.stack(each) for each in zip(*map(jax.jit(by_one), *rows), strict=True)]
    for gaps, signs in both_ways(by_team, *rows):
        np.testing.assert_allclose(gaps, expected[0], atol=1e-14)
        np.testing.assert_array_equal(signs, expected[1])


@pytest.mark.parametrize("length", [3, 17])
def test_products_of_square_arrays(length):
    def products(a, x):
        with_vector = [jnp.einsum(each, a, x) for each in ("ij,j", "ij,i", "ji,i->ji")]
        return with_vector, jnp.einsum("ij,ji", a, a), jnp.einsum("ij,ji->i", a, a), a @ a.T

    random = np.random.default_rng(0)
    assert_as_xla(
        products, random.normal(size=(5, length, length)), random.normal(size=(5, length))
    )


@pytest.mark.parametrize("length", [9, 41, 300])
def test_a_long_sort_is_stable_and_puts_nan_last(length):
    rows = np.random.default_rng(0).choice([*SPECIAL, 2.0, 3.0], (5, length))
    assert_as_xla(lambda x: (jnp.sort(x), jnp.argsort(x), jnp.argsort(jnp.argsort(-x))), rows)


@pytest.mark.parametrize("shape", [(3, 2), (40, 3), (90, 17)])
def test_scatters_sorts_and_running_totals(shape):
    def changed(x, places):
        window = lax.dynamic_update_slice(x, -x[:2], (places[0], 0))
        row = lax.dynamic_update_index_in_dim(x, x[0] ** 2, places[1], 0)
        added = x.at[places].add(x[places % 3]), x.at[places, 1].add(2.0, mode="clip")
        flags = (x > 0).at[places[2]].set(False)
        return window, row, added, flags, jnp.sort(x, 0), x.cumsum(0), lax.cumsum(x, 1, True)

    random = np.random.default_rng(0)
    assert_as_xla(changed, random.normal(size=(5, *shape)), random.integers(0, 100, (5, 19)))


@pytest.mark.parametrize("size", [1, 3, 20])
def test_cholesky_and_substitution(size):
    def solved(a, b):
        root = jnp.linalg.cholesky(a @ a.T + np.eye(size))
        ways = itertools.product([False, True], repeat=3)
        return root, [
            lax.linalg.triangular_solve(
                root + root.T, b if left else b.T, left_side=left, lower=lower, transpose_a=turned
            )
            for left, lower, turned in ways
        ]

    random = np.random.default_rng(0)
    assert_as_xla(solved, random.normal(size=(2, size, size)), random.normal(size=(2, size, 2)))
    assert np.isnan(call(jnp.linalg.cholesky, -np.eye(size))).any()


@pytest.mark.parametrize("mode", ["clip", "fill"])
def test_the_gradient_of_a_gather(mode):
    def total(arrays, places):
        vector, table, block = arrays
        taken = (
            jnp.take(vector, places, mode=mode),
            jnp.take_along_axis(table, places, 1, mode=mode),
            jnp.take_along_axis(block, jnp.stack([places, places[::-1]], 1), 2, mode=mode),
            jnp.take_along_axis(table.T, places.T, 0, mode=mode),
        )
        return sum(jnp.sum(jnp.where(jnp.isnan(x), 0.0, x) ** 3) for x in taken)

    random = np.random.default_rng(0)
    arrays = [random.normal(size=(5, *shape)) for shape in ((4,), (20, 3), (20, 2, 4))]
    places = random.integers(0, 5, (5, 20, 3))
    assert_as_xla(lambda *xs: jax.grad(total)(xs[:3], xs[3]), *arrays, places)


@pytest.mark.parametrize("length", [17, 250])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_that_collects_long_rows(length, reverse):
    def collected(start, rates):
        def step(y, rate):
            return jnp.sin(y * rate), (y, jnp.stack([y[0], start[1]]).T, y[:, :3])

        return lax.scan(step, start, rates, reverse=reverse)

    random = np.random.default_rng(0)
    assert_as_xla(collected, random.normal(size=(3, 2, 18)), random.normal(size=(3, length)))


def test_a_linear_solve_and_its_transpose():
    def solved(diagonal, b):
        return lax.custom_linear_solve(
            lambda x: diagonal * x[::-1],
            b,
            lambda _, b: (b / diagonal)[::-1],
            lambda _, b: b[::-1] / diagonal,
        )

    def both(diagonal, b):
        return solved(diagonal, b), jax.grad(lambda d: jnp.sum(solved(d, b) ** 2))(diagonal)

    assert_as_xla(both, *np.random.default_rng(0).uniform(1, 2, (2, 5, 19)))


@pytest.mark.parametrize(
    "function", [jnp.linalg.eigh, lambda x: jax.debug.print("{}", x), jnp.arctan]
)
def test_what_cannot_be_compiled_is_a_known_limit(function):
    with pytest.raises(CannotServe, match="does not take") as caught:
        call(function, np.eye(3))
    assert not caught.value.is_failure


def test_the_lanes_of_a_wider_processor(monkeypatch):
    monkeypatch.setattr(machine, "widest", lambda: 8)
    program, rows = random_program(12)
    assert_as_xla(program, *rows)


def test_code_that_is_compiled_with_least_effort_gives_the_same():
    program, rows = random_program(13)
    first = [x[0] for x in rows]
    found = call(program, *first, effort=Effort.LEAST)
    for ours, theirs in zip(found, jax.jit(program)(*first), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-11)


def test_a_second_run_loads_the_code_and_a_damaged_entry_is_compiled_again(
    tmp_path, monkeypatch, forget_programs
):
    monkeypatch.setenv("JAXFLU_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "IMPORTED_AT", time.time())
    built = []

    def sine(x):
        built.append(1)
        return jnp.sin(x)

    # Only the package's own functions are stored.
    sine.__module__, sine.__qualname__ = "jaxflu.example", "sine"

    def afresh():
        forget_programs()
        return call(sine, np.ones(2))

    assert afresh().tolist() == afresh().tolist() == [np.sin(1.0)] * 2 and len(built) == 1
    (entry,) = tmp_path.glob("program-*")
    entry.write_bytes(entry.read_bytes()[:-40] + bytes(40))
    assert afresh().tolist() == [np.sin(1.0)] * 2 and len(built) == 2


@pytest.mark.parametrize("shape", [(5, 5), (16, 16), (21, 21), (2, 30, 30)])
def test_inverses(shape):
    size = shape[-1]
    matrices = np.random.default_rng(0).normal(size=(5, *shape)) + 2 * size * np.eye(size)
    function = jnp.vectorize(inverted, signature="(n,n)->(n,n)")
    for found in (*both_ways(function, matrices), jax.jit(function)(matrices)):
        np.testing.assert_allclose(found, np.linalg.inv(matrices), rtol=1e-9, atol=1e-15)


def test_arrays_that_only_some_rounds_change():
    """Each round must still read the old array, though a branch has just written the new one."""

    def rounds(x, square):
        def step(carry, turn):
            def changed(x, square):
                return jnp.roll(x, 1) + x * square[0, 1], jnp.tanh(square @ square.T / 20)

            new = lax.cond(turn > 0, changed, lambda *same: same, *carry)
            return new, jnp.sum(new[0] * carry[0][::-1]) + jnp.sum(new[1] * carry[1])

        return lax.scan(step, (x, square), x[:20])

    random = np.random.default_rng(0)
    assert_as_xla(rounds, random.normal(size=(3, 300)), random.normal(size=(3, 19, 19)))


@pytest.mark.parametrize("handed_on", ["to itself", "to another", "twice"])
def test_arrays_that_inner_loops_and_branches_write_for_the_next_round(handed_on):
    def rounds(x, turns):
        def step(carry):
            count, first, second, total = carry
            running = lax.scan(lambda a, b: (a / 2 + b,) * 2, 0.0, first[::-1])[1] / 3

            def rolled():
                return lax.cond(count % 3 > 0, lambda: jnp.roll(first, 1), lambda: first)

            new = lax.cond(turns[count] > 0, lambda: running, rolled)
            other = {"to itself": running, "to another": first, "twice": new}[handed_on]
            return count + 1, new, other, total + new @ first[::-1] + new @ second[::-1]

        return lax.while_loop(lambda carry: carry[0] < len(turns), step, (0, x, -x, 0.0))

    random = np.random.default_rng(0)
    assert_as_xla(rounds, random.normal(size=(3, 300)), random.normal(size=(3, 20)))


@pytest.mark.parametrize("groups", [1, 20])
def test_a_whole_quotient_in_a_loop_stays_whole(groups):
    """49 times the reciprocal of 49 is just under 1."""

    def batches(counts, sizes):
        return lax.scan(lambda x, _: (x + sizes, jnp.floor(x / sizes)), counts, length=20)[1]

    sizes = 49.0 + np.arange(groups)
    expected = np.tile(np.arange(1, 21), (groups, 1))
    np.testing.assert_array_equal(call(batches, sizes, sizes).T, expected)
