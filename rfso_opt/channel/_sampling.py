"""Sample each link's rate chunk by chunk, never holding more than a few hundred matrices."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from rfso_opt._core.rates import Floats, Rates
from rfso_opt.channel import _streams
from rfso_opt.channel._fading import rice_tiles, unit_gamma
from rfso_opt.channel._links import (
    AccessLink,
    BackhaulLink,
    FsoLink,
    access_link,
    backhaul_link,
    fso_link,
)
from rfso_opt.channel._rates import access_of_tiles, backhaul_of_tiles, fso_of_fading
from rfso_opt.channel._reference import Matrices
from rfso_opt.channel._streams import CHUNK, Words, draw_words, stream
from rfso_opt.channel._tiles import from_tiles, piece_size
from rfso_opt.scenario._parameters import Scenario

# Freeing one large array raises glibc's threshold for handing memory back to the system. Without
# it every piece's buffers are paged in anew, and a process's first sample takes half as long again.
np.empty(2**21)

FsoDraws = tuple[Floats, Words]
"""Standard normals and raw words, each (2, state): all the randomness of the FSO link."""


def hold(states: Floats, coherence: int, blocks: int) -> Floats:
    """One value per block, when each state lasts `coherence` blocks."""
    return states[:blocks] if coherence == 1 else states[np.arange(blocks) // coherence]


def amplitudes(link: AccessLink | BackhaulLink, with_power: bool = True) -> Floats:
    """The RMS channel entry of each transmit antenna; `with_power`, relative to the noise."""
    gain = np.multiply(link.gain, link.power if with_power else 1.0)
    return np.sqrt(gain if isinstance(link, AccessLink) else np.full(link.transmitters, gain))


def _rf_tiles(
    link: AccessLink | BackhaulLink, seed: int, chunk: int, states: int, with_power: bool = True
) -> Iterator[Floats]:
    if isinstance(link, AccessLink):
        source, receivers = stream(seed, _streams.ACCESS, chunk), link.antennas
    else:
        source, receivers = stream(seed, _streams.BACKHAUL, chunk), link.receivers
    amplitude = amplitudes(link, with_power)
    size = piece_size(receivers, len(amplitude))
    for start in range(0, states, size):
        words = draw_words(source, min(size, states - start), receivers * len(amplitude))
        yield rice_tiles(words, link.rice_factor, amplitude)


def _fso_draws(seed: int, chunk: int, states: int) -> FsoDraws:
    words = draw_words(stream(seed, _streams.FSO, chunk), states, 2)
    normals = rice_tiles(np.ascontiguousarray(words[:, :1]), 0.0, np.sqrt([2.0]))[:, :, 0, 0]
    return (
        normals.swapaxes(0, 1).reshape(2, -1)[:, :states],
        words[:, 1].swapaxes(0, 1).reshape(2, -1)[:, :states],
    )


def fso_fading(link: FsoLink, draws: FsoDraws) -> Floats:
    """Gamma-Gamma gains of unit mean, one per state."""
    normals, words = draws
    return unit_gamma(link.alpha, normals[0], words[0]) * unit_gamma(
        link.beta, normals[1], words[1]
    )


@dataclass(frozen=True)
class Sampler:
    """Samples links for one seed and length. `advance` is told of finished blocks."""

    seed: int
    blocks: int
    threads: int = 1
    advance: Callable[[int], None] | None = None

    def _chunks(self, coherence: int) -> list[tuple[int, int]]:
        states = -(-self.blocks // coherence)
        return [(start // CHUNK, min(CHUNK, states - start)) for start in range(0, states, CHUNK)]

    def _gather(self, coherence: int, compute: Callable[[int, int], Floats]) -> Floats:
        """Join `compute(chunk, states)` over all chunks into one value per block."""
        chunks = self._chunks(coherence)
        first = compute(*chunks[0])[: chunks[0][1]]
        values = np.empty((sum(states for _, states in chunks), *first.shape[1:]))

        def fill(chunk: int, states: int) -> None:
            start = chunk * CHUNK
            values[start : start + states] = compute(chunk, states)[:states] if chunk else first
            if self.advance:
                self.advance(min(states * coherence, self.blocks - start * coherence))

        if self.threads == 1 or len(chunks) <= 2:
            for chunk in chunks:
                fill(*chunk)
        else:
            pool = ThreadPoolExecutor(self.threads)
            try:
                list(pool.map(lambda chunk: fill(*chunk), chunks))
            finally:
                pool.shutdown(cancel_futures=True)
        return hold(values, coherence, self.blocks)

    def access(self, link: AccessLink, per_user: bool = False) -> Floats:
        def compute(chunk: int, states: int) -> Floats:
            pieces = _rf_tiles(link, self.seed, chunk, states)
            return np.concatenate([access_of_tiles(tiles, link, per_user) for tiles in pieces])

        return self._gather(1, compute)

    def backhaul(self, link: BackhaulLink) -> Floats:
        def compute(chunk: int, states: int) -> Floats:
            pieces = _rf_tiles(link, self.seed, chunk, states)
            return np.concatenate([backhaul_of_tiles(tiles) for tiles in pieces])

        return self._gather(link.coherence, compute)

    def fso(self, link: FsoLink) -> Floats:
        def compute(chunk: int, states: int) -> Floats:
            return fso_of_fading(fso_fading(link, _fso_draws(self.seed, chunk, states)), link)

        return self._gather(link.coherence, compute)

    def rates(self, scenario: Scenario) -> Rates:
        return Rates(
            self.access(access_link(scenario)),
            self.backhaul(backhaul_link(scenario)),
            self.fso(fso_link(scenario)),
        )

    def fso_draws(self, coherence: int) -> FsoDraws:
        """The draws behind `fso`, for callers that try many weathers on them."""
        normals, words = zip(
            *(_fso_draws(self.seed, *c) for c in self._chunks(coherence)), strict=True
        )
        return np.concatenate(normals, axis=1), np.concatenate(words, axis=1)

    def fso_of_draws(self, link: FsoLink, draws: FsoDraws) -> Floats:
        return hold(fso_of_fading(fso_fading(link, draws), link), link.coherence, self.blocks)

    def matrices(self, link: AccessLink | BackhaulLink) -> Matrices:
        """The (block, rx, tx) channels behind the rates, with their path gain."""
        coherence = link.coherence if isinstance(link, BackhaulLink) else 1
        pieces = [
            from_tiles(tiles)
            for chunk in self._chunks(coherence)
            for tiles in _rf_tiles(link, self.seed, *chunk, with_power=False)
        ]
        return np.concatenate(pieces)[np.arange(self.blocks) // coherence]
