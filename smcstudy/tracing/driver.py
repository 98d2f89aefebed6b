"""Takes a cloud through a traced model, a block at a time. It is compiled once, for every model."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Indices, Rng
from smcstudy.compiler.jit import inlined, kernel, with_methods
from smcstudy.compiler.loops import numbers_at, read_ahead
from smcstudy.compiler.simd import LANES, load_or, store
from smcstudy.kernels.clouds import is_observed
from smcstudy.kernels.lanes import BLOCK
from smcstudy.kernels.weights import (
    Weighed,
    Weights,
    add_carried,
    dot,
    exponentiate,
    exponentiate_into,
    largest,
    weighted_mean,
)
from smcstudy.tracing.programs import (
    ADJUST,
    EVALUATE,
    MOVE,
    PREDICT,
    START,
    WEIGH,
    Programs,
    first_substep,
    has,
    prepare,
    row,
    run,
    seed_draws,
    step_at,
)

# So many sub-steps are taken on a block before the next block is fetched.
AT_ONCE = 32
_PAST_THE_CACHE = 50_000
# Weights are taken relative to the largest of the first block, unless they then sum to over this.
_LARGEST_TOTAL = 1e100


@with_methods
class Traced(NamedTuple):
    """A model whose clouds are always (d, n), and whose observations are always vectors."""

    programs: Programs
    accumulators: int  # bit k is set if component k is one
    is_simulator: bool

    def initial(self) -> "_Start":
        return _Start(self.programs)

    def started(self, x: Floats, rng: Rng) -> Floats:
        return _started(self.programs, x, rng)

    def propagated(
        self, t: int, x: Floats, parents: Indices, carried: Floats, y: Floats, rng: Rng
    ) -> Weighed:
        """The chosen parents, or with none the whole cloud, moved and weighed."""
        return _propagated(self, t, x, parents, carried, y, rng)

    def log_adjustment(self, t: int, x: Floats, y: Floats) -> Floats:
        return _outputs(self.programs, ADJUST, t, x, y, 1)[0]

    def test_function(self, x: Floats) -> Floats:
        rows = self.programs.sizes.values
        return _outputs(self.programs, EVALUATE, 1, x, x[0, :0], rows) if rows else x

    def conditional_mean(self, x: Floats) -> Floats:
        return self.test_function(x)


@with_methods
class _Start(NamedTuple):
    programs: Programs

    def sample(self, rng: Rng, n: int) -> Floats:
        return _started(self.programs, np.empty((self.programs.sizes.state, n)), rng)


@inlined
def _part(x: Floats, k: int, first: int, count: int) -> Floats:
    return numbers_at(x.ctypes.data + 8 * (k * x.shape[-1] + first), count)


@inlined
def _copy(target: Floats, source: Floats) -> None:
    for i in range(0, len(source), LANES):
        store(target, i, load_or(source, i, 0.0))


@inlined
def _fetch(programs: Programs, x: Floats, parents: Indices, first: int, count: int) -> None:
    for k in range(len(x)):
        into, source = row(programs, k, count), _part(x, k, 0, x.shape[1])
        if len(parents):
            for i in range(count):
                into[i] = source[parents[np.uint64(first + i)]]
        else:
            _copy(into, _part(x, k, first, count))


@inlined
def _deliver(programs: Programs, first_row: int, out: Floats, first: int, count: int) -> None:
    for k in range(len(out)):
        _copy(_part(out, k, first, count), row(programs, first_row + k, count))


@inlined
def _send_for(array: np.ndarray, first: int) -> None:
    """In a large cloud, a later block's memory is on its way while this block is worked on."""
    if array.size > _PAST_THE_CACHE:
        for i in range(first, first + BLOCK, 64 // array.itemsize):
            read_ahead(array, i)


@inlined
def _send_for_parents(x: Floats, parents: Indices, first: int) -> None:
    """Most resamplers give them in order, so that one in eight stands for its line of memory."""
    for k in range(len(x) if x.size > _PAST_THE_CACHE else 0):
        for i in range(first, min(first + BLOCK, len(parents) or x.shape[1]), LANES):
            read_ahead(x, k * x.shape[1] + (np.int64(parents[i]) if len(parents) else i))


@kernel
def _started(programs: Programs, x: Floats, rng: Rng) -> Floats:
    """Fills in the states of `x`, whose last rows hold any parameters that its particles carry."""
    n, everyone = x.shape[1], np.empty(0, np.uint32)
    prepare(programs, START, 0, 0, programs.at.steps, x[0, :0])
    seed_draws(programs, 0, n, rng)
    for first in range(0, n, BLOCK):
        count = min(BLOCK, n - first)
        _fetch(programs, x, everyone, first, count)
        run(programs, 0, count, n, rng)
        _deliver(programs, 0, x, first, count)
    return x


@kernel
def _outputs(programs: Programs, program: int, t: int, x: Floats, y: Floats, rows: int) -> Floats:
    """Of a program that draws nothing, and writes them after the state."""
    n, u = x.shape[1], programs.at.steps + 8 * programs.sizes.row * step_at(programs, t)
    out, everyone = np.empty((rows, n)), np.empty(0, np.uint32)
    prepare(programs, program, 0, t, u, y)
    for first in range(0, n, BLOCK):
        count = min(BLOCK, n - first)
        _fetch(programs, x, everyone, first, count)
        run(programs, 0, count, n, None)
        _deliver(programs, len(x), out, first, count)
    return out


@kernel
def _propagated(
    model: Traced, t: int, x: Floats, parents: Indices, carried: Floats, y: Floats, rng: Rng
) -> Weighed:
    """Each block is weighed and averaged while it is in the cache."""
    programs, size, n = model.programs, len(x), len(parents) or x.shape[1]
    moved, log_weights, relative = np.empty((size, n)), np.empty(n), np.empty(n)
    step, width, is_seen = step_at(programs, t), 8 * programs.sizes.row, is_observed(y)
    begin, end = first_substep(programs, step - 1), first_substep(programs, step)
    # The program `move` weighs the particles too.
    moves = is_seen and end > begin and has(programs, MOVE)
    program, own_u = MOVE if moves else PREDICT, programs.at.steps + width * step
    if is_seen and not moves:
        prepare(programs, WEIGH, AT_ONCE, t, own_u, y)
    means, shift, total, squares = np.zeros(size), 0.0, 0.0, 0.0
    for group in range(begin, max(end, begin + 1), AT_ONCE):
        turns, is_last = min(AT_ONCE, end - group), group + AT_ONCE >= end
        for turn in range(turns):
            u = programs.at.substeps + width * (group + turn)
            prepare(programs, program, turn, t, u if model.is_simulator and not moves else own_u, y)
            seed_draws(programs, turn, n, rng)
        for first in range(0, n, BLOCK):
            count = min(BLOCK, n - first)
            if group == begin:
                _fetch(programs, x, parents, first, count)
                _reset_accumulators(model, count)
            else:
                _fetch(programs, moved, parents[:0], first, count)
            _send_for_parents(x, parents, first + BLOCK)
            _send_for(parents, first + 3 * BLOCK)
            for turn in range(turns):
                run(programs, turn, count, n, rng)
            _deliver(programs, 0, moved, first, count)
            _send_for(moved, first + BLOCK)
            if not is_last:
                continue
            logs, block = row(programs, size, count), _part(relative, 0, first, count)
            if not is_seen:
                logs.fill(0.0)
            elif not moves:
                run(programs, AT_ONCE, count, n, rng)
            if len(carried):
                add_carried(logs, _part(carried, 0, first, count))
            _copy(_part(log_weights, 0, first, count), logs)
            shift = shift if first else largest(logs)
            sums = exponentiate_into(block, logs, shift)
            total, squares = total + sums[0], squares + sums[1]
            _send_for(log_weights, first + BLOCK)
            for k in range(size):
                means[k] += dot(block, row(programs, k, count))
    if not total < _LARGEST_TOTAL:
        weights = exponentiate(log_weights)
        return Weighed(moved, log_weights, weights, weighted_mean(weights, moved))
    for k in range(size):
        means[k] /= total
    weights = Weights(relative, total, shift + np.log(total), total * total / squares)
    return Weighed(moved, log_weights, weights, means)


@inlined
def _reset_accumulators(model: Traced, count: int) -> None:
    for k in range(min(model.programs.sizes.state, 63)):
        if model.accumulators >> k & 1:
            row(model.programs, k, count).fill(0.0)


@kernel
def one_step(model: Traced, t: int, x: Floats, y: Floats, rng: Rng) -> tuple[Floats, Floats]:
    """The whole cloud moved, and its log weights."""
    return _propagated(model, t, x, np.empty(0, np.uint32), np.empty(0), y, rng)[:2]
