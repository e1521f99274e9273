"""What a user may pass as `move=`."""

from typing import Any

from smcjax.moves._base import Move


def as_move(move: Any) -> Move | None:
    """What a user may pass as `move=`, behind one interface."""
    if move is None or isinstance(move, Move):
        return move
    raise TypeError(f"move must be an instance of one of sj.moves, but it is {move!r}.")
