"""Normal and uniform draws, bit for bit those of NumPy's Generator.

From Python these are NumPy's own calls. In compiled code they step the generator's state in
registers, which is three times faster and assumes SFC64: compiled code must only ever be given
generators from `stream`.
"""

import zlib
from typing import Any

import numpy as np
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.random import _constants as tables

from smcstudy.arrays import Floats, Rng
from smcstudy.kernels.jit import compiles_as, inlined, kernel

_LAYER_WIDTH = np.concatenate([tables.wi_double, -tables.wi_double])  # indexed by sign and layer
_LAYER_CORE = tables.ki_double.astype(np.int64)
_LAYER_HEIGHT = tables.fi_double
_TAIL_START, _TAIL_SCALE = tables.ziggurat_nor_r, tables.ziggurat_nor_inv_r

State = tuple[Any, Any, Any, Any]


def stream(seed: int, purpose: str, *labels: int) -> Rng:
    """An independent generator for each purpose and each tuple of labels under one root seed."""
    key = (zlib.crc32(purpose.encode()), *map(int, labels))
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def standard_normal(rng: Rng, n: int) -> Floats:
    return rng.standard_normal(n)


def uniform(rng: Rng, n: int) -> Floats:
    return rng.random(n)


compiles_as(standard_normal)(lambda rng, n: lambda rng, n: _ziggurat(rng, n))
compiles_as(uniform)(lambda rng, n: lambda rng, n: _uniform(rng, n))


@intrinsic
def _state_pointer(_: Any, bit_generator: Any) -> Any:
    pointer = types.CPointer(types.uint64)

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = cgutils.create_struct_proxy(bit_generator)(context, builder, value=arguments[0])
        return builder.inttoptr(fields.state_address, context.get_value_type(pointer))

    return pointer(bit_generator), codegen


@inlined
def _next_word(state: State) -> tuple[Any, State]:
    a, b, c, counter = state
    word = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return word, (
        b ^ (b >> np.uint64(11)),
        c + (c << np.uint64(3)),
        rotated + word,
        counter + np.uint64(1),
    )


@inlined
def _next_uniform(state: State) -> tuple[Any, State]:
    word, state = _next_word(state)
    return np.int64(word >> np.uint64(11)) * 2.0**-53, state


@kernel
def _uniform(rng: Rng, n: int) -> Floats:
    words = carray(_state_pointer(rng.bit_generator), 4)
    state = words[0], words[1], words[2], words[3]
    draws = np.empty(n)
    for i in range(n):
        draws[i], state = _next_uniform(state)
    words[0], words[1], words[2], words[3] = state
    return draws


@inlined
def _normal_tail(state: State) -> tuple[float, State]:
    while True:
        u, state = _next_uniform(state)
        v, state = _next_uniform(state)
        excess = -_TAIL_SCALE * np.log1p(-u)
        if -2.0 * np.log1p(-v) > excess * excess:
            return _TAIL_START + excess, state


@kernel
def _ziggurat(rng: Rng, n: int) -> Floats:
    words = carray(_state_pointer(rng.bit_generator), 4)
    state = words[0], words[1], words[2], words[3]
    draws = np.empty(n)
    i = 0
    while i < n:
        word, state = _next_word(state)
        layer = np.int64(word & np.uint64(0xFF))
        size = np.int64((word >> np.uint64(9)) & np.uint64(2**52 - 1))
        x = size * _LAYER_WIDTH[word & np.uint64(0x1FF)]
        if size >= _LAYER_CORE[layer]:
            if layer == 0:
                x, state = _normal_tail(state)
                x = -x if (size >> 8) & 1 else x
            else:
                u, state = _next_uniform(state)
                bottom = _LAYER_HEIGHT[layer]
                if (_LAYER_HEIGHT[layer - 1] - bottom) * u + bottom >= np.exp(-0.5 * x * x):
                    continue
        draws[np.uint64(i)] = x
        i += 1
    words[0], words[1], words[2], words[3] = state
    return draws
