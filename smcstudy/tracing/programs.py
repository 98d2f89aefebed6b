"""A traced model's programs, and how one of them is run on the block that its table holds."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.compiler.jit import inlined, kernel
from smcstudy.compiler.loops import numbers_at, run_loop
from smcstudy.kernels import elementary
from smcstudy.kernels.counts import ROWS
from smcstudy.kernels.lanes import BLOCK, STATE_SIZE, fill_normals, in_pairs, seed_from
from smcstudy.kernels.samplers import FEWEST, NORMAL, fill_draws, one_draw
from smcstudy.tracing.assembly import DRAW, FUNCTION, LOOP

PROGRAMS = ("start", "predict", "weigh", "move", "adjust", "evaluate")
START, PREDICT, WEIGH, MOVE, ADJUST, EVALUATE = range(len(PROGRAMS))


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


class Programs(NamedTuple):
    # `code` says where each program's instructions start and end. Then come each step's first
    # sub-step, and the instructions, with five numbers to each.
    code: np.ndarray
    sizes: Sizes
    at: Places


@inlined
def has(programs: Programs, program: int) -> bool:
    return programs.code[2 * program] < programs.code[2 * program + 1]


@inlined
def _shared(programs: Programs, turn: int) -> Floats:
    """The last of them says where the path that the turn takes begins."""
    return numbers_at(programs.at.shared + 8 * programs.sizes.shared * turn, programs.sizes.shared)


@inlined
def _instructions(programs: Programs, turn: int) -> range:
    path = int(_shared(programs, turn)[-1])
    return range(path + 5, path + 5 * programs.code[path + 3], 5)


@inlined
def step_at(programs: Programs, t: int) -> int:
    """A record that is passed through several times has tables for one pass."""
    steps = programs.sizes.steps
    return t if t <= steps else 1 if steps == 1 else (t - 1) % steps + 1


@inlined
def first_substep(programs: Programs, step: int) -> int:
    return programs.code[2 * len(PROGRAMS) + step]


@inlined
def row(programs: Programs, k: int, count: int) -> Floats:
    return numbers_at(programs.at.table + 8 * BLOCK * k, count)


@inlined
def _lanes(programs: Programs, turn: int, draw: int) -> Floats:
    place = STATE_SIZE * (turn * programs.sizes.draws + draw)
    return numbers_at(programs.at.lanes + 8 * place, STATE_SIZE)


@inlined
def _put(target: Floats, start: int, source: Floats) -> int:
    for i in range(len(source)):
        target[np.uint64(start + i)] = source[i]
    return start + len(source)


@inlined
def prepare(programs: Programs, program: int, turn: int, t: int, u: int, y: Floats) -> None:
    """Works out a turn's shared numbers, and picks its path. `u` is the address of its row."""
    code, sizes, at = programs
    shared, previous = _shared(programs, turn), sizes.channels * step_at(programs, t)
    shared[0] = t
    place = _put(shared, 1, numbers_at(at.parameters, sizes.parameters))
    place = _put(shared, place, numbers_at(u, sizes.row))
    place = _put(shared, place, numbers_at(at.previous + 8 * previous, sizes.channels))
    _put(shared, place, y)
    path = code[2 * program]
    while True:
        run_loop(code[path + 1], 0, shared.ctypes.data, 0)
        if shared[code[path + 2]]:
            break
        path += 5 * code[path + 3]
    shared[-1] = path


@inlined
def seed_draws(programs: Programs, turn: int, n: int, rng: Rng) -> None:
    draw = 0
    for k in _instructions(programs, turn):
        if programs.code[k] == DRAW and n >= FEWEST:
            seed_from(_lanes(programs, turn, draw), rng)
            draw += 1


@kernel
def run(programs: Programs, turn: int, count: int, n: int, rng: Rng | None) -> None:
    """A prepared turn, on the `count` particles that the table holds, out of n."""
    code, at, draw = programs.code, programs.at, 0
    for k in _instructions(programs, turn):
        kind, which = code[k], code[k + 1]
        a, b = row(programs, code[k + 2], count), row(programs, code[k + 3], count)
        out = row(programs, code[k + 4], count)
        if kind == LOOP:
            run_loop(which, at.table, _shared(programs, turn).ctypes.data, count)
        elif kind == FUNCTION:
            elementary.fill(which, a, b, out)
        elif kind == DRAW and n >= FEWEST:
            lanes, draw = _lanes(programs, turn, draw), draw + 1
            if which == NORMAL:
                fill_normals(lanes, row(programs, code[k + 4], in_pairs(count)))
            else:
                fill_draws(which, lanes, a, b, out, numbers_at(at.work, (ROWS, BLOCK)))
        elif kind == DRAW and rng is not None:
            for i in range(count):
                out[i] = one_draw(which, a[i], b[i], rng)
