"""A loop of any length that reverse mode can go through, made for loops that mostly run once.

The forward pass keeps only the state at the start. The backward pass takes the rounds again from
there, and keeps the state before round n in the checkpoint whose place is the number of ones in n.
Those that stand are then the states at the binary prefixes of n, so going back through n rounds
takes about n log2(n) / 2 more: Griewank (1992), Optim. Methods Softw. 1.

Equinox's loop takes fewer rounds again. But its bookkeeping takes twenty times as long as a step of
a small model, and keeps XLA from making one kernel of the loop around it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, Bool, Int, PyTree

from ..runtime.compat import in_any_row

State = TypeVar("State")
# Arrays by their places in a list: those of them that are differentiated.
Some = dict[int, Array]


class _Loop(NamedTuple):
    """A loop on flat lists of arrays. Both functions take what they have captured, and a state."""

    is_going: Callable[[list[Array], list[Array]], Bool[Array, ""]]
    advance: Callable[[list[Array], list[Array]], list[Array]]
    most_rounds: int


class _Reversal(NamedTuple):
    """How far the backward pass has come."""

    checkpoints: list[Array]
    # The round to take next, and the state before it.
    number: Int[Array, ""]
    state: list[Array]
    # The last round whose derivative is still missing.
    last: Int[Array, ""]
    # The cotangents of the state after the `last` round, and of what the rounds have captured.
    by_state: Some
    by_captured: Some


def while_loop(
    is_going: Callable[[State], Bool[Array, ""]],
    advance: Callable[[State], State],
    state: State,
    most_rounds: int,
) -> State:
    """As `jax.lax.while_loop`. `is_going` must be false after `most_rounds`."""
    leaves, structure = jax.tree.flatten(state)
    leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]

    def traced(function: Callable[[State], PyTree]) -> PyTree:
        return jax.make_jaxpr(lambda flat: function(jax.tree.unflatten(structure, flat)))(leaves)

    test = traced(is_going)
    body = traced(advance)
    # A derivative reaches only the arguments, so the captured values must be among them.
    count = len(test.consts)
    test_program = test.jaxpr
    body_program = body.jaxpr
    loop = _Loop(
        is_going=lambda fixed, flat: jax.core.eval_jaxpr(test_program, fixed[:count], *flat)[0],
        advance=lambda fixed, flat: jax.core.eval_jaxpr(body_program, fixed[count:], *flat),
        most_rounds=most_rounds,
    )
    return jax.tree.unflatten(structure, _reversible(loop, [*test.consts, *body.consts], leaves))


def _run(loop: _Loop, captured: list[Array], state: list[Array]) -> list[Array]:
    is_going = functools.partial(loop.is_going, captured)
    return jax.lax.while_loop(is_going, functools.partial(loop.advance, captured), state)


def _forward(loop: _Loop, captured: PyTree, state: PyTree) -> tuple[list[Array], PyTree]:
    varying = {place: each.value for place, each in enumerate(captured) if each.perturbed}
    captured, state = custom_vjp_primal_tree_values((captured, state))
    return _run(loop, captured, state), (captured, _reals(varying), state)


def _backward(loop: _Loop, saved: PyTree, by_end: PyTree) -> tuple[PyTree, PyTree]:
    """It finds the end for itself, since rounding may give it other rounds than the first pass."""
    captured, varying, start = saved
    # A constant comes back as one of Python's numbers.
    start = list(map(jnp.asarray, start))

    def go_on(now: _Reversal) -> _Reversal:
        state = now.state

        def one_round(reals: Some, varying: Some) -> tuple[Some, list[Array]]:
            after = loop.advance(_with(captured, varying), _with(state, reals))
            return {place: after[place] for place in reals}, after

        reals = _reals(dict(enumerate(state)))
        _, pullback, after = jax.vjp(one_round, reals, varying, has_aux=True)
        # Under vmap, the rows that have ended wait for the others.
        counts = loop.is_going(captured, state)
        after = [jnp.where(counts, new, old) for new, old in zip(after, state, strict=True)]
        is_last = (now.number == now.last) | ~in_any_row(loop.is_going(captured, after))

        def pulled_back() -> tuple[Some, Some]:
            by_state, by_captured = pullback(now.by_state)
            both = by_state, jax.tree.map(jnp.add, now.by_captured, by_captured)
            return jax.tree.map(functools.partial(jnp.where, counts), both, as_they_are())

        def as_they_are() -> tuple[Some, Some]:
            return now.by_state, now.by_captured

        by_state, by_captured = jax.lax.cond(is_last, pulled_back, as_they_are)
        checkpoints = [
            jax.lax.dynamic_update_index_in_dim(rows, row, jax.lax.population_count(now.number), 0)
            for rows, row in zip(now.checkpoints, state, strict=True)
        ]
        # Without its lowest one, a number is that of the nearest checkpoint before it.
        earlier = now.number & (now.number - 1)
        place = jax.lax.population_count(earlier)
        kept = [jax.lax.dynamic_index_in_dim(rows, place, 0, False) for rows in checkpoints]
        return _Reversal(
            checkpoints=checkpoints,
            number=jnp.where(is_last, earlier, now.number + 1),
            state=jax.tree.map(functools.partial(jnp.where, is_last), kept, after),
            last=jnp.where(is_last, now.number - 1, now.last),
            by_state=by_state,
            by_captured=by_captured,
        )

    places = loop.most_rounds.bit_length()
    first = _Reversal(
        checkpoints=[jnp.zeros((places, *leaf.shape), leaf.dtype) for leaf in start],
        number=jnp.zeros((), int),
        state=start,
        last=jnp.full((), loop.most_rounds - 1, int),
        by_state={
            place: jnp.zeros_like(leaf)
            if isinstance(by_end[place], SymbolicZero)
            else by_end[place]
            for place, leaf in _reals(dict(enumerate(start))).items()
        },
        by_captured=jax.tree.map(jnp.zeros_like, varying),
    )
    end = jax.lax.while_loop(lambda now: now.last >= 0, go_on, first)
    return _with([None] * len(captured), end.by_captured), _with([None] * len(start), end.by_state)


def _reals(arrays: Some) -> Some:
    return {place: x for place, x in arrays.items() if jnp.issubdtype(x.dtype, jnp.inexact)}


def _with(arrays: list, others: Some) -> list:
    return [others.get(place, array) for place, array in enumerate(arrays)]


_reversible = jax.custom_vjp(_run, nondiff_argnums=(0,))
_reversible.defvjp(_forward, _backward, symbolic_zeros=True)
