"""A cell of a grid for each box of a diagram, so that arrows are short and seldom cross."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

_MOST_COLUMNS = 6
_MOST_MOVES = 6000
# What each fault costs, where an arrow costs its length in cells.
_CROSSING = 1.5
_BOX_IN_THE_WAY = 2.5
_BACKWARD = 1.2
_UPRIGHT = 0.15
_ROW = 0.3


def cells_for(count: int, links: Sequence[tuple[int, int]]) -> Int[np.ndarray, "count 2"]:
    """Each box's column and row. People move from left to right, where the width allows it."""
    depths, forward = _depths(count, links)
    cells = _layered(depths)
    pairs = np.array(sorted({tuple(sorted(link)) for link in links}), int).reshape(-1, 2)
    is_wrapped = max(depths) >= _MOST_COLUMNS + 2
    ahead = np.array([] if is_wrapped else forward, int).reshape(-1, 2)
    cells[:, 1] += 1
    columns = min(_MOST_COLUMNS, max(depths) + 2)
    grid = list(itertools.product(range(columns), range(cells[:, 1].max() + 2)))
    cost = _cost(cells, pairs, ahead)
    # Annealing, with a seed so that a model always looks the same.
    random = np.random.default_rng(0)
    best = (cost, cells)
    moves = min(_MOST_MOVES, 60 * count**2)
    for heat in np.linspace(0.05 if is_wrapped else 0.7, 0.01, moves):
        moved = _moved(cells, int(random.integers(count)), grid[random.integers(len(grid))])
        new_cost = _cost(moved, pairs, ahead)
        if new_cost - cost < heat * random.exponential():
            cost = new_cost
            cells = moved
        if cost < best[0] - 1e-9:
            best = (cost, cells)
    return np.column_stack([np.unique(side, return_inverse=True)[1] for side in best[1].T])


def _depths(
    count: int, links: Sequence[tuple[int, int]]
) -> tuple[list[int], list[tuple[int, int]]]:
    """The longest path to each box, and the links that do not close a circle."""
    # Earlier boxes and earlier flows are usually the main course of the disease.
    reaches = np.eye(count, dtype=bool)
    forward = []
    for source, target in sorted(dict.fromkeys(links), key=lambda link: link[0] > link[1]):
        if not reaches[target, source]:
            forward.append((source, target))
            reaches |= np.outer(reaches[:, source], reaches[target])
    depths = [0] * count
    for _ in range(count):
        for source, target in forward:
            depths[target] = max(depths[target], depths[source] + 1)
    return depths, forward


def _layered(depths: Sequence[int]) -> Int[np.ndarray, "count 2"]:
    """A column for each depth. A long chain turns at the end of a row and runs back."""
    cells = np.zeros((len(depths), 2), int)
    top = 0
    for band in range(max(depths) // _MOST_COLUMNS + 1):
        filled = [0] * _MOST_COLUMNS
        for box, depth in enumerate(depths):
            if depth // _MOST_COLUMNS == band:
                step = depth % _MOST_COLUMNS
                cells[box] = (_MOST_COLUMNS - 1 - step if band % 2 else step, top + filled[step])
                filled[step] += 1
        top += max(filled)
    return cells


def _moved(cells: np.ndarray, box: int, cell: tuple[int, int]) -> np.ndarray:
    """The box in that cell, having changed places with any box that was there."""
    moved = cells.copy()
    moved[(cells == cell).all(axis=1)] = cells[box]
    moved[box] = cell
    return moved


def _cost(cells: np.ndarray, pairs: np.ndarray, ahead: np.ndarray) -> float:
    starts = cells[pairs[:, 0]]
    steps = cells[pairs[:, 1]] - starts
    offsets = cells[None] - starts[:, None]
    # For each link and each box: to which side the box lies, and how far along.
    side = steps[:, None, 0] * offsets[..., 1] - steps[:, None, 1] * offsets[..., 0]
    along = (steps[:, None] * offsets).sum(axis=2)
    squares = (steps**2).sum(axis=1)
    in_the_way = (side**2 < 0.21 * squares[:, None]) & (along > 0) & (along < squares[:, None])
    parts = side[:, pairs[:, 0]] * side[:, pairs[:, 1]] < 0
    advance = cells[ahead[:, 1], 0] - cells[ahead[:, 0], 0]
    return float(
        np.sqrt(squares).sum()
        + _CROSSING * (parts & parts.T).sum() / 2
        + _BOX_IN_THE_WAY * in_the_way.sum()
        + _BACKWARD * (advance < 0).sum()
        + _UPRIGHT * ((advance == 0).sum() + np.abs(steps[:, 1]).sum())
        + _ROW * np.ptp(cells[:, 1])
    )
