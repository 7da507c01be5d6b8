"""The transforms on the CPU, with eight consecutive frequencies in the lanes of a vector.

A matrix mixes the 16 sections of the tails into the eight lanes. What remains is an FFT of whole
vectors (Stockham's), in which lanes never meet. The inverse takes the same steps backwards.
A complex vector is held as its real vector followed by its imaginary one.
"""

import math
from collections.abc import Callable

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import load_complex, store_complex
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    Lanes,
    as_written,
    fma,
    helper,
    jit,
    load,
    scratch,
    splat,
    store,
)
from gpuloss_backends.kernels.tilted_sum import PROBES, SECTIONS, Tilt
from gpuloss_backends.plans import kept_if_short

_QUARTER_TURNS = np.array([1, -1j, -1, 1j])


def run(
    backend: Backend, tails: Array, generating: Callable[[Array], Array], tilt: Tilt, probes: Array
) -> tuple[Array, Array]:
    """Return the law and its figures; the package describes the arguments."""
    rows, (length, damping, undamping, z_less_one) = len(tails), tilt
    offset = np.empty((rows, length // 2 + PROBES), np.complex128)
    law, figures = np.empty(tails.shape), np.empty((rows, PROBES + 2))
    shared = z_less_one, probes, *_plan(length), figures
    _transform(contiguous(backend, tails), offset, damping, *shared, False)
    _transform(law, contiguous(backend, generating(offset)), undamping, *shared, True)
    return law, figures


@kept_if_short
def _plan(length: int) -> tuple[np.ndarray, ...]:
    """Return the roots of the FFT, the turn of each lane at each place, and the mixing matrices."""
    places, frequencies = length // SECTIONS, 4 * np.arange(WIDTH) + 1
    # Sections q and 16 - q have the same sines and opposite cosines.
    mixing = _powers(frequencies, WIDTH + 1, 2 * SECTIONS)
    cosines, sines = mixing.real[:-1], mixing.imag[1:]
    matrices = np.stack([cosines, sines, cosines.T * (2 / length), sines.T * (-2 / length)])
    roots = _powers(np.ones(1, int), places, places).ravel()
    return roots, _powers(frequencies, places, 2 * length), matrices.ravel()


def _powers(steps: np.ndarray, count: int, order: int) -> np.ndarray:
    """Return ``exp(-2πi k step / order)`` for k below `count`, in the shape (count, steps)."""

    def exactly(k: np.ndarray) -> np.ndarray:
        quarters, rest = np.divmod(8 * np.outer(k, steps) + order, 2 * order)
        return _QUARTER_TURNS[quarters % 4] * np.exp((rest - order) * (-0.25j * math.pi / order))

    side = max(SECTIONS, math.isqrt(count))
    products = exactly(np.arange(0, count, side))[:, None] * exactly(np.arange(side))
    return products.reshape(-1, steps.size)[:count]


@jit
def _transform(
    values: Array,
    spectrum: Array,
    scales: Array,
    z_less_one: Array,
    probes: Array,
    roots: Array,
    twiddles: Array,
    matrices: Array,
    figures: Array,
    inverse: bool,
) -> None:
    """Take the rows of `values` to those of `spectrum`, or with `inverse` the other way.

    As two functions, the directions would each spend a second on compiling the FFT.
    """
    (rows, points), places, zero = values.shape, roots.size, splat(0.0)
    work, line, mixing = scratch(2 * places), scratch(2 * places), scratch(4 * WIDTH)
    for i in range(4 * WIDTH):
        store(mixing, i, load(matrices, i))
    for row in range(rows):
        own, waves = values[row], spectrum[row]
        # A constant is taken out: the atom at 0 would leave its rounding on every other point.
        constant = waves[places * WIDTH // 2].real if inverse else own[points - 1]
        if inverse:
            for place in range(places):
                x, y = load_complex(waves, place)
                store(work, 2 * place, x - splat(constant))
                store(work, 2 * place + 1, zero - y)
        else:
            for k in range(points):
                line[k] = (own[k] - constant) * scales[k]
            for k in range(line.size - points):
                line[np.uint64(points + k)] = 0.0
            for place in range(places):
                x, y = _mixed(mixing, line, place, places)
                u, v = load_complex(twiddles, place)
                _turned(work, place, x, y, u, v)
        found = _fft(work, line, roots)
        if inverse:
            for place in range(places):
                u, v = load_complex(twiddles, place)
                _turned(found, place, load(found, 2 * place), load(found, 2 * place + 1), u, v)
            for place in range(places):
                _unmix(mixing, found, place)
            store(figures[row], 0, load_complex(waves, places)[0])
            figures[row, PROBES], figures[row, PROBES + 1] = _unfold(found, scales, constant, own)
        else:
            for place in range(places):
                x, y = load(found, 2 * place), load(found, 2 * place + 1)
                u, v = load_complex(z_less_one, place)
                store_complex(waves, place, x * u - y * v - splat(constant), fma(x, v, y * u))
            x = fma(splat(own[0]), load(probes, 0), splat(constant) * load(probes, 1))
            store_complex(waves, places, fma(splat(waves[0].real), load(probes, 2), x), zero)


@helper
def _mixed(mixing: Array, line: Array, place: int, places: int) -> tuple[Lanes, Lanes]:
    """Return the complex vector that one place of all sections gives."""
    x = splat(line[np.uint64(place)])
    y = splat(line[np.uint64(place + WIDTH * places)]) * load(mixing, 2 * WIDTH - 1)
    for q in range(1, WIDTH):
        early = splat(line[np.uint64(place + q * places)])
        late = splat(line[np.uint64(place + (SECTIONS - q) * places)])
        x = fma(early - late, load(mixing, q), x)
        y = fma(early + late, load(mixing, WIDTH + q - 1), y)
    return x, y


@helper
def _unmix(mixing: Array, data: Array, place: int) -> None:
    """Replace a complex vector by its eight sums with cosines, and its eight with sines."""
    x = y = splat(0.0)
    for lane in range(WIDTH):
        at = place * SECTIONS + lane
        x = fma(splat(data[np.uint64(at)]), load(mixing, 2 * WIDTH + lane), x)
        y = fma(splat(data[np.uint64(at + WIDTH)]), load(mixing, 3 * WIDTH + lane), y)
    store(data, 2 * place, x)
    store(data, 2 * place + 1, y)


@helper
def _unfold(sums: Array, scales: Array, first: float, law: Array) -> tuple[float, float]:
    """Fill in the law from what `_unmix` left; return its total and the amount raised."""
    places, total, raised = sums.size // SECTIONS, 0.0, 0.0
    for section in range(SECTIONS):
        folded = min(section, SECTIONS - section)
        cosine, sine = (section < WIDTH) - 1.0 * (section > WIDTH), 1.0 * (section > 0)
        for place in range(min(places, law.size - section * places)):
            k, at = np.uint64(section * places + place), np.uint64(place * SECTIONS + folded)
            value = (cosine * sums[at] + sine * sums[at + np.uint64(WIDTH - 1)]) * scales[k]
            value += 0.0 if k else first
            law[k] = kept = 0.0 if value < 0.0 else value
            total, raised = total + kept, raised + (kept - value)
    return total, raised


@helper
def _turned(data: Array, place: int, x: Lanes, y: Lanes, cosine: Lanes, sine: Lanes) -> None:
    """Store ``(x + iy) (cosine + i sine)``."""
    store(data, 2 * place, x * cosine - y * sine)
    store(data, 2 * place + 1, fma(x, sine, y * cosine))


@helper
def _fft(data: Array, spare: Array, roots: Array) -> Array:
    """Transform the complex vectors of `data`; return whichever array then holds them."""
    as_written()
    size, run = roots.size, 1
    while run < size:
        left = size // run
        radix = 4 if left % 4 == 0 else 2 if left % 2 == 0 else 3 if left % 3 == 0 else 5
        apart = size // radix
        for start in range(0, apart, run):
            if radix == 4:
                w1, w2, w3 = roots[start], roots[2 * start], roots[3 * start]
                for i in range(start, start + run):
                    a, c = 2 * i, 2 * (i + 2 * apart)
                    b, d, to = a + 2 * apart, c + 2 * apart, i + 3 * start
                    px, py = load(data, a) + load(data, c), load(data, a + 1) + load(data, c + 1)
                    qx, qy = load(data, b) + load(data, d), load(data, b + 1) + load(data, d + 1)
                    store(spare, 2 * to, px + qx)
                    store(spare, 2 * to + 1, py + qy)
                    _turned(spare, to + 2 * run, px - qx, py - qy, splat(w2.real), splat(w2.imag))
                    px, py = load(data, a) - load(data, c), load(data, a + 1) - load(data, c + 1)
                    qx, qy = load(data, b) - load(data, d), load(data, b + 1) - load(data, d + 1)
                    _turned(spare, to + run, px + qy, py - qx, splat(w1.real), splat(w1.imag))
                    _turned(spare, to + 3 * run, px - qy, py + qx, splat(w3.real), splat(w3.imag))
                continue
            for k in range(radix):
                for i in range(start, start + run):
                    x = y = splat(0.0)
                    turn = start * k
                    for j in range(radix):
                        w, at = roots[np.uint64(turn)], 2 * (i + j * apart)
                        u, v = load(data, at), load(data, at + 1)
                        x = fma(u, splat(w.real), fma(v, splat(-w.imag), x))
                        y = fma(u, splat(w.imag), fma(v, splat(w.real), y))
                        turn += k * apart
                        turn -= size * (turn >= size)
                    to = i + (radix - 1) * start + k * run
                    store(spare, 2 * to, x)
                    store(spare, 2 * to + 1, y)
        data, spare, run = spare, data, run * radix
    return data
