"""Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) and Box-Muller.

The key is the seed and the counter is (path, index, stream), so there is no generator state, and a path
is the same on any thread or machine. Each call gives four normals in single precision, from 31 random
bits each: they are good to about 1e-6, and reach 6.66 standard deviations.
"""

import numpy as np
from numpy import float32, int32, uint64

from stochepi.native.instructions import Pointer, fma, pointer, reinterpret, select, sqrt
from stochepi.native.jit import inline, inner, kernel
from stochepi.native.source import GROUP, LANES
from stochepi.numerics.arrays import Array

WIENER_STREAM, JUMP_STREAM, SAMPLE_STREAM, LEAP_STREAM, FINER_LEAP_STREAM, ROUNDING_STREAM, TRIGGER_STREAM = range(7)
_ROUNDS = 10  # the published generator; its constants are in `_round`

Words = tuple[uint64, uint64, uint64, uint64]


@inline
def _round(a: uint64, b: uint64, c: uint64, d: uint64, seed: uint64, k: int) -> Words:
    low = uint64(0xFFFFFFFF)
    first = (a & low) * uint64(0xD2511F53)
    second = (c & low) * uint64(0xCD9E8D57)
    key0 = seed + uint64(k * 0x9E3779B9)
    key1 = (seed >> uint64(32)) + uint64(k * 0xBB67AE85)
    return (second >> uint64(32)) ^ b ^ key0, second, (first >> uint64(32)) ^ d ^ key1, first


@inline
def philox(seed: uint64, path: int, index: int, stream: int) -> Words:
    """Four random words, each in the low half of a 64-bit integer whose high half is rubbish."""
    a, b, c, d = uint64(path), uint64(index), uint64(index >> 32), uint64(stream)
    for k in range(_ROUNDS):
        a, b, c, d = _round(a, b, c, d, seed, k)
    return a, b, c, d


@inline
def unit(high: uint64, low: uint64) -> float:
    """A uniform number strictly between 0 and 1, from two words."""
    bits = np.int64(((high << uint64(32)) | (low & uint64(0xFFFFFFFF))) >> uint64(12))
    return (float(bits) + 0.5) * 2.0**-52


@inline
def _box_muller(first: int, second: int) -> tuple[float32, float32]:
    """Two normals from two 32-bit words, with series for the logarithm, sine and cosine, which then vectorise."""
    u = fma(float32(int32(first & 0x7FFFFFFF)), float32(2.0**-31), float32(2.0**-32))
    bits = reinterpret(u)
    exponent = int32(int32(bits - 0x3F3504F3) >> 23)  # the bits of sqrt(1/2), which centres the mantissa m on 1
    m = reinterpret(int32(bits - int32(exponent << 23)))
    s = (m - float32(1)) / (m + float32(1))
    q = s * s
    series = fma(fma(fma(fma(q, -4 / 9, -4 / 7), q, -4 / 5), q, -4 / 3), q, -4.0)
    radius = sqrt(fma(s, series, float32(exponent) * float32(-1.3862943611198906)))  # -2 log 2
    # An angle in the right half-plane, and one more bit to choose the half.
    radius = select(second < 0, -radius, radius)
    x = float32(int32(second << 1)) * float32(np.pi * 2.0**-32)
    y = x * x
    sine = fma(fma(fma(fma(fma(y, -1 / 39916800, 1 / 362880), y, -1 / 5040), y, 1 / 120), y, -1 / 6), y, 1.0)
    cosine = fma(fma(fma(y, 1 / 479001600, -1 / 3628800), y, 1 / 40320), y, -1 / 720)
    cosine = fma(fma(fma(cosine, y, 1 / 24), y, -1 / 2), y, 1.0)
    return radius * cosine, radius * (sine * x)


@inner
def fill_normals(z: Array, row: int, seed: uint64, paths: Pointer, groups: int, first: int, calls: int) -> None:
    """From `row` of `z` on, four rows of normals for each of `calls` counter values from `first`."""
    for k in range(calls):
        out = pointer(z, (row + 4 * k) * LANES)
        for i in range(groups * GROUP):
            a, b, c, d = philox(seed, paths[i], first + k, WIENER_STREAM)
            out[i], out[LANES + i] = reinterpret(int32(a)), reinterpret(int32(b))
            out[2 * LANES + i], out[3 * LANES + i] = reinterpret(int32(c)), reinterpret(int32(d))
        for half in range(2):
            out = pointer(z, (row + 4 * k + 2 * half) * LANES)
            for i in range(groups * GROUP):
                out[i], out[LANES + i] = _box_muller(reinterpret(out[i]), reinterpret(out[LANES + i]))


@kernel
def _fill_block(z: Array, seed: uint64, paths: Array, first: int) -> None:
    fill_normals(z, 0, seed, pointer(paths, 0), LANES // GROUP, first, len(z) // 4)


@kernel
def _fill_uniforms(out: Array, seed: uint64, paths: Array, index: int, stream: int) -> None:
    for i in range(len(out)):
        a, b, _, _ = philox(seed, paths[i], index, stream)
        out[i] = unit(a, b)


def normals(seed: int, first: int, paths: int, count: int, skip: int = 0) -> Array:
    """`count` normals of some paths, after `skip`. With m noises, step k takes those from k*m on."""
    result = np.empty((paths, count))
    z = np.empty((count // 4 * 4 + 8, LANES), float32)
    for start in range(0, paths, LANES):
        _fill_block(z, uint64(seed), (first + start + np.arange(LANES)).astype(np.uint32), skip // 4)
        result[start : start + LANES] = z[skip % 4 : skip % 4 + count, : paths - start].T
    return result


def uniforms(seed: int, first: int, paths: int, index: int) -> Array:
    """The `index`-th uniform number of some paths, independent of their noise."""
    return uniforms_of(seed, first + np.arange(paths), index, SAMPLE_STREAM)


def uniforms_of(seed: int | uint64, paths: Array, index: int, stream: int) -> Array:
    """The `index`-th uniform number in one stream of the paths with these numbers."""
    out = np.empty(len(paths))
    _fill_uniforms(out, uint64(seed), paths.astype(np.int64), index, stream)
    return out
