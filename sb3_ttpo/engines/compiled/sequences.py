"""The rows of a recurrent policy's minibatches, in the form that `kernels.lstm` explains."""

from typing import NamedTuple

import numpy as np


class Packed(NamedTuple):
    """Minibatches of sequences, each sorted by the step in the sequence."""

    rows: np.ndarray
    previous: np.ndarray
    """Counted from the start of the row's minibatch."""
    memories: np.ndarray


class Sequences(NamedTuple):
    """What the kernel of the update gets."""

    cells: np.ndarray
    previous: np.ndarray
    """``[minibatch, row]``, with the imitated rows after the others."""
    memories: np.ndarray
    is_imitated: np.ndarray


def pack(rows: np.ndarray, is_first: np.ndarray, memories: np.ndarray, size: int) -> Packed:
    """:param is_first: which rows begin a sequence. The first of each minibatch must.
    :param memories: of those rows
    """
    places = np.arange(len(rows))
    order = np.lexsort((places - np.maximum.accumulate(places * is_first), places // size))
    previous = np.where(is_first, -np.cumsum(is_first), np.argsort(order)[places - 1] % size)
    return Packed(rows[order], previous[order], memories.reshape(len(memories), -1))


def join(cells: np.ndarray, data: Packed, size: int, examples: Packed | None, is_imitated: np.ndarray) -> Sequences:
    """:param examples: equally many for each minibatch of the data"""
    batches = -(-len(data.rows) // size)
    extra = 0 if examples is None else len(examples.rows) // batches
    previous, memories = np.zeros((batches, size + extra), np.int64), data.memories
    previous[np.divmod(np.arange(len(data.rows)), size)] = data.previous
    if examples is not None:
        counts = np.minimum(size, len(data.rows) - size * np.arange(batches))[:, None]
        own = examples.previous.reshape(batches, extra)
        own = np.where(own < 0, own - len(memories), own + counts)
        np.put_along_axis(previous, counts + np.arange(extra), own, axis=1)
        memories = np.concatenate([memories, examples.memories])
    return Sequences(cells, previous, memories, is_imitated.astype(np.float32))
