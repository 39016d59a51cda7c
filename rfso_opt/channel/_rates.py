"""Channel states to link rates in bit per RF symbol, for sampled and measured states alike."""

from collections.abc import Callable

import numpy as np

from rfso_opt._core.rates import Floats
from rfso_opt.channel import _detection, _reference, _waterfilling
from rfso_opt.channel._links import AccessLink, BackhaulLink, FsoLink
from rfso_opt.channel._ook import ook_capacity
from rfso_opt.channel._reference import Matrices
from rfso_opt.channel._tiles import LANES, piece_size, to_tiles


def detector_settings(link: AccessLink) -> tuple[Floats, float, bool]:
    """What `_detection.decoded` takes: the SINR per user, the ridge, and whether to cancel."""
    needed = np.expm1(np.array(link.rate) * np.log(2))
    return needed, 0.0 if link.detector == "zf" else 1.0, link.detector == "mmse_sic"


def access_of_tiles(tiles: Floats, link: AccessLink, per_user: bool = False) -> Floats:
    """The sum rate per block, or each user's share of it as (block, user)."""
    if link.detector == "adaptive":
        return _detection.sum_capacity(tiles)
    delivered = _detection.decoded(tiles, *detector_settings(link)) * np.array(link.rate)
    return np.asarray(delivered if per_user else delivered.sum(axis=1))


def backhaul_of_tiles(tiles: Floats) -> Floats:
    if tiles.shape[2] > tiles.shape[3]:
        tiles = np.ascontiguousarray(tiles.swapaxes(2, 3))
    capacity = _waterfilling.waterfilling(tiles)
    hard = np.flatnonzero(np.isnan(capacity))
    if hard.size:
        parts = tiles[hard // LANES, :, :, :, hard % LANES]
        capacity[hard] = _reference.waterfilling(parts[:, 0] + 1j * parts[:, 1])
    return capacity


def fso_of_fading(fading: Floats, link: FsoLink) -> Floats:
    """M · C(p/σ), for fading gains of unit mean."""
    return link.symbols * ook_capacity(fading * (link.gain * link.amplitude))


def _in_pieces(matrices: Matrices, scale: Floats, rate: Callable[[Floats], Floats]) -> Floats:
    size = piece_size(*matrices.shape[1:])
    starts = range(0, len(matrices), size)
    pieces = [rate(to_tiles(matrices[start : start + size] * scale)) for start in starts]
    return np.concatenate(pieces)[: len(matrices)]


def access_of_matrices(matrices: Matrices, link: AccessLink, per_user: bool = False) -> Floats:
    """Rates of (block, rx, tx) matrices that include the path gain."""
    scale = np.sqrt(link.power)
    return _in_pieces(matrices, scale, lambda tiles: access_of_tiles(tiles, link, per_user))


def backhaul_of_matrices(matrices: Matrices, link: BackhaulLink) -> Floats:
    return _in_pieces(matrices, np.sqrt([link.power]), backhaul_of_tiles)
