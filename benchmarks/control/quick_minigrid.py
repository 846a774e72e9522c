"""MiniGrid's own observations, computed several times faster. A test compares the two, step by step."""

from collections.abc import Callable
from functools import cache, lru_cache
from operator import itemgetter
from typing import Any

import numpy as np

# A square's code is its kind, its colour and its state.
_UNSEEN, _EMPTY, _GREY_WALL = bytes((0, 0, 0)), bytes((1, 0, 0)), bytes((2, 5, 0))
_WALL, _DOOR = 2, 4
_DIRECTIONS = ((1, 0), (0, 1), (-1, 0), (0, -1))


class _Outside:
    """Beyond the grid, MiniGrid shows grey walls."""

    type, color = "wall", "grey"


@cache
def _squares_in_view(x: int, y: int, direction: int, width: int, height: int, size: int) -> Callable[[Any], Any]:
    """Picks the view's squares, in the image's order, from the grid's and a last one that stands for the outside."""
    (ahead_x, ahead_y), middle = _DIRECTIONS[direction], size // 2
    places = [
        (x + distance * ahead_x - side * ahead_y, y + distance * ahead_y + side * ahead_x)
        for side in range(-middle, middle + 1)
        for distance in reversed(range(size))
    ]
    return itemgetter(*(y * width + x if 0 <= x < width and 0 <= y < height else -1 for x, y in places))


@cache
def _light(lit: int, clear: int, size: int) -> tuple[int, int]:
    """Spread light along one row of the view. Each argument but ``size`` has one bit for each square.

    :return: the squares of this row that can be seen, and those at which light enters the next row
    """
    everything = (1 << size) - 1
    for _ in range(size):
        passing = lit & clear
        lit |= (passing << 1 | passing >> 1) & everything
    passing = lit & clear
    return lit, (passing | passing << 1 | passing >> 1) & everything


@lru_cache(maxsize=100_000)
def _without_the_hidden(codes: tuple[bytes, ...], size: int) -> tuple[bytes, ...]:
    view, lit = [_UNSEEN] * len(codes), 1 << size // 2
    for row in reversed(range(size)):
        squares = list(enumerate(codes[row::size]))
        clear = sum(1 << at for at, code in squares if code[0] != _WALL and not (code[0] == _DOOR and code[2]))
        seen, lit = _light(lit, clear, size)
        view[row::size] = [code if seen >> at & 1 else _UNSEEN for at, code in squares]
        if not lit:
            break
    return tuple(view)


def observe(env: Any) -> dict[str, Any]:
    """What ``env.gen_obs()`` returns."""
    size, (x, y) = env.agent_view_size, env.agent_pos
    things = _squares_in_view(int(x), int(y), env.agent_dir, env.width, env.height, size)([*env.grid.grid, _Outside])
    codes = [
        _EMPTY if it is None else _GREY_WALL if it.type == "wall" and it.color == "grey" else bytes(it.encode())
        for it in things
    ]
    view = codes if env.see_through_walls else list(_without_the_hidden(tuple(codes), size))
    view[size // 2 * size + size - 1] = bytes(env.carrying.encode()) if env.carrying else _EMPTY
    image = np.ndarray((size, size, 3), np.uint8, b"".join(view))
    return {"image": image, "direction": env.agent_dir, "mission": env.mission}
