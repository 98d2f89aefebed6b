"""Runs a traced model's programs. It is compiled once, and then serves every model."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Indices, Rng
from smcstudy.compiler.jit import inlined, kernel, with_methods
from smcstudy.compiler.loops import numbers_at, prefetch, run_loop
from smcstudy.kernels import elementary
from smcstudy.kernels.counts import ROWS
from smcstudy.kernels.lanes import BLOCK, STATE_SIZE, in_pairs, seed_from
from smcstudy.kernels.samplers import FEWEST, NORMAL, fill_draws, one_draw
from smcstudy.tracing.assembly import DRAW, FUNCTION, LOOP

PROGRAMS = ("start", "predict", "weigh", "move", "adjust", "evaluate")
START, PREDICT, WEIGH, MOVE, ADJUST, EVALUATE = range(len(PROGRAMS))
# So many sub-steps are taken on a block before the next block is fetched.
AT_ONCE = 32
_PAST_THE_CACHE = 50_000


class Sizes(NamedTuple):
    state: int
    values: int  # that the program `evaluate` gives, or 0 if those are the state
    parameters: int
    row: int  # of `steps` and of `substeps`
    channels: int
    steps: int
    shared: int  # the most that any program has
    draws: int  # likewise


class Places(NamedTuple):
    """The addresses of arrays that the traced model's owner keeps alive."""

    table: int
    work: int
    lanes: int
    shared: int
    parameters: int
    steps: int
    substeps: int
    previous: int


@with_methods
class Traced(NamedTuple):
    """A model whose clouds are always (d, n), and whose observations are always vectors."""

    # `code` says where each program's instructions start and end. Then come each step's first
    # sub-step, and the instructions, with five numbers to each.
    code: np.ndarray
    sizes: Sizes
    at: Places
    accumulators: int  # bit k is set if component k is one
    is_simulator: bool

    def initial(self) -> "_Start":
        return _Start(self)

    def started(self, x: Floats, rng: Rng) -> Floats:
        return started(self, x, rng)

    def propagated(
        self, t: int, x: Floats, parents: Indices, y: Floats, is_seen: bool, rng: Rng
    ) -> tuple[Floats, Floats]:
        """The chosen parents, or with none the whole cloud, moved and weighed."""
        return _propagated(self, t, x, parents, y, is_seen, rng)

    def log_adjustment(self, t: int, x: Floats, y: Floats) -> Floats:
        return _outputs(self, ADJUST, t, x, y, 1)[0]

    def test_function(self, x: Floats) -> Floats:
        return (
            _outputs(self, EVALUATE, 1, x, x[0, :0], self.sizes.values) if self.sizes.values else x
        )

    def conditional_mean(self, x: Floats) -> Floats:
        return self.test_function(x)


@with_methods
class _Start(NamedTuple):
    model: Traced

    def sample(self, rng: Rng, n: int) -> Floats:
        return started(self.model, np.empty((self.model.sizes.state, n)), rng)


@inlined
def _instructions(model: Traced, program: int) -> range:
    return range(model.code[2 * program], model.code[2 * program + 1], 5)


@inlined
def _first_substep(model: Traced, step: int) -> int:
    return model.code[2 * len(PROGRAMS) + step]


@inlined
def _row(model: Traced, k: int, count: int) -> Floats:
    return numbers_at(model.at.table + 8 * BLOCK * k, count)


@inlined
def _lanes(model: Traced, turn: int, draw: int) -> Floats:
    return numbers_at(
        model.at.lanes + 8 * STATE_SIZE * (turn * model.sizes.draws + draw), STATE_SIZE
    )


@inlined
def _copy(target: Floats, start: int, source: Floats) -> int:
    for i in range(len(source)):
        target[np.uint64(start + i)] = source[i]
    return start + len(source)


@inlined
def _prepare(model: Traced, program: int, turn: int, t: int, row: int, y: Floats) -> None:
    """Works out the shared numbers, for one turn of a program. `row` is the address of u's."""
    sizes, address = model.sizes, model.at.shared + 8 * model.sizes.shared * turn
    shared, step = numbers_at(address, sizes.shared), (t - 1) % sizes.steps + 1 if t else 0
    shared[0] = t
    place = _copy(shared, 1, numbers_at(model.at.parameters, sizes.parameters))
    place = _copy(shared, place, numbers_at(row, sizes.row))
    place = _copy(
        shared, place, numbers_at(model.at.previous + 8 * sizes.channels * step, sizes.channels)
    )
    _copy(shared, place, y)
    run_loop(model.code[model.code[2 * program] + 1], 0, address, 0)


@inlined
def _seed(model: Traced, program: int, turn: int, n: int, rng: Rng) -> None:
    draw = 0
    for k in _instructions(model, program):
        if model.code[k] == DRAW and n >= FEWEST:
            seed_from(_lanes(model, turn, draw), rng)
            draw += 1


@kernel
def _run(model: Traced, program: int, turn: int, count: int, n: int, rng: Rng | None) -> None:
    """On the `count` particles that the table holds, out of n."""
    code, draw = model.code, 0
    for k in _instructions(model, program):
        kind, which = code[k], code[k + 1]
        a, b, out = (
            _row(model, code[k + 2], count),
            _row(model, code[k + 3], count),
            _row(model, code[k + 4], count),
        )
        if kind == LOOP:
            run_loop(which, model.at.table, model.at.shared + 8 * model.sizes.shared * turn, count)
        elif kind == FUNCTION:
            elementary.fill(which, a, b, out)
        elif kind == DRAW and n >= FEWEST:
            out = _row(model, code[k + 4], in_pairs(count)) if which == NORMAL else out
            fill_draws(
                which,
                _lanes(model, turn, draw),
                a,
                b,
                out,
                numbers_at(model.at.work, (ROWS, BLOCK)),
            )
            draw += 1
        elif kind == DRAW and rng is not None:
            for i in range(count):
                out[i] = one_draw(which, a[i], b[i], rng)


@inlined
def _part(x: Floats, k: int, first: int, count: int) -> Floats:
    return numbers_at(x.ctypes.data + 8 * (k * x.shape[-1] + first), count)


@inlined
def _fetch(model: Traced, x: Floats, parents: Indices, first: int, count: int) -> None:
    for k in range(len(x)):
        row, source = _row(model, k, count), _part(x, k, 0, x.shape[1])
        if len(parents):
            for i in range(count):
                row[i] = source[parents[np.uint64(first + i)]]
        else:
            _copy(row, 0, _part(x, k, first, count))


@inlined
def _deliver(model: Traced, rows: int, first_row: int, out: Floats, first: int, count: int) -> None:
    for k in range(rows):
        _copy(_part(out, k, first, count), 0, _row(model, first_row + k, count))


@inlined
def _send_for(array: np.ndarray, first: int) -> None:
    """In a large cloud, a later block's memory is on its way while this block is worked on."""
    if array.size > _PAST_THE_CACHE:
        for offset in range(0, array.itemsize * BLOCK, 64):
            prefetch(np.int64(array.ctypes.data) + array.itemsize * first + offset)


@kernel
def started(model: Traced, x: Floats, rng: Rng) -> Floats:
    """Fills in the states of `x`, whose last rows hold any parameters that its particles carry."""
    n, everyone = x.shape[1], np.empty(0, np.uint32)
    _prepare(model, START, 0, 0, model.at.steps, x[0, :0])
    _seed(model, START, 0, n, rng)
    for first in range(0, n, BLOCK):
        _fetch(model, x, everyone, first, min(BLOCK, n - first))
        _run(model, START, 0, min(BLOCK, n - first), n, rng)
        _deliver(model, len(x), 0, x, first, min(BLOCK, n - first))
    return x


@kernel
def _outputs(model: Traced, program: int, t: int, x: Floats, y: Floats, rows: int) -> Floats:
    """Of a program that draws nothing, and writes them after the state."""
    n, step = x.shape[1], (t - 1) % model.sizes.steps + 1
    out, everyone = np.empty((rows, n)), np.empty(0, np.uint32)
    _prepare(model, program, 0, t, model.at.steps + 8 * model.sizes.row * step, y)
    for first in range(0, n, BLOCK):
        _fetch(model, x, everyone, first, min(BLOCK, n - first))
        _run(model, program, 0, min(BLOCK, n - first), n, None)
        _deliver(model, rows, len(x), out, first, min(BLOCK, n - first))
    return out


@kernel
def _propagated(
    model: Traced, t: int, x: Floats, parents: Indices, y: Floats, is_seen: bool, rng: Rng
) -> tuple[Floats, Floats]:
    size, n, step = len(x), len(parents) or x.shape[1], (t - 1) % model.sizes.steps + 1
    moved, log_weights = np.empty((size, n)), np.empty(n)
    begin, end = _first_substep(model, step - 1), _first_substep(model, step)
    own_row = model.at.steps + 8 * model.sizes.row * step
    # A model's own move, or a guided one, weighs the particles too.
    moves = is_seen and end > begin and len(_instructions(model, MOVE)) > 0
    program = MOVE if moves else PREDICT
    if is_seen and not moves:
        _prepare(model, WEIGH, AT_ONCE, t, own_row, y)
    for group in range(begin, max(end, begin + 1), AT_ONCE):
        turns, is_last = min(AT_ONCE, end - group), group + AT_ONCE >= end
        for turn in range(turns):
            row = model.at.substeps + 8 * model.sizes.row * (group + turn)
            _prepare(
                model, program, turn, t, row if model.is_simulator and not moves else own_row, y
            )
            _seed(model, program, turn, n, rng)
        for first in range(0, n, BLOCK):
            count = min(BLOCK, n - first)
            if group == begin:
                _fetch(model, x, parents, first, count)
                for k in range(size):
                    if model.accumulators >> k & 1 and k < 63:
                        _row(model, k, count).fill(0.0)
            else:
                _fetch(model, moved, parents[:0], first, count)
            _send_for(moved, first + BLOCK)
            _send_for(parents, first + 2 * BLOCK)
            for turn in range(turns):
                _run(model, program, turn, count, n, rng)
            _send_for(log_weights, first + BLOCK)
            if is_last and is_seen and not moves:
                _run(model, WEIGH, AT_ONCE, count, n, rng)
            elif not is_seen:
                _row(model, size, count).fill(0.0)
            _deliver(model, size, 0, moved, first, count)
            _deliver(model, 1, size, log_weights, first, count)
    return moved, log_weights


@kernel
def two_steps(model: Traced, x: Floats, y: Floats, rng: Rng) -> tuple[Floats, Floats]:
    everyone = np.empty(0, np.uint32)
    x, _ = _propagated(model, 1, started(model, x, rng), everyone, y, True, rng)
    return _propagated(model, 2, x, everyone, y, True, rng)
