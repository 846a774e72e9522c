"""MiniGrid's own observations, computed several times faster. A test compares the two, step by step."""

from functools import cache
from typing import Any

import numpy as np

_UNSEEN, _EMPTY, _OUTSIDE = (0, 0, 0), (1, 0, 0), (2, 5, 0)  # Beyond the grid, MiniGrid shows grey walls.
_DIRECTIONS = ((1, 0), (0, 1), (-1, 0), (0, -1))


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


def observe(env: Any) -> dict[str, Any]:
    """What ``env.gen_obs()`` returns."""
    size, squares, width, height = env.agent_view_size, env.grid.grid, env.width, env.height
    (ahead_x, ahead_y), middle = _DIRECTIONS[env.agent_dir], size // 2
    agent_x, agent_y = map(int, env.agent_pos)
    view, lit = [_UNSEEN] * (size * size), 1 << middle
    for distance in range(size):
        codes, clear = [], 0
        for side in range(-middle, middle + 1):
            x, y = agent_x + distance * ahead_x - side * ahead_y, agent_y + distance * ahead_y + side * ahead_x
            if not (0 <= x < width and 0 <= y < height):
                codes.append(_OUTSIDE)
                continue
            thing = squares[y * width + x]
            codes.append(_EMPTY if thing is None else thing.encode())
            if thing is None or thing.see_behind():
                clear |= 1 << (side + middle)
        seen, lit = (-1, -1) if env.see_through_walls else _light(lit, clear, size)
        for column, code in enumerate(codes):
            if seen >> column & 1:
                view[column * size + size - 1 - distance] = code
        if not lit:
            break
    view[middle * size + size - 1] = env.carrying.encode() if env.carrying else _EMPTY
    image = np.frombuffer(b"".join(map(bytes, view)), dtype=np.uint8).reshape(size, size, 3)
    return {"image": image, "direction": env.agent_dir, "mission": env.mission}
