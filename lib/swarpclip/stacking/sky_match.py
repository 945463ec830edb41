"""One smooth surface for each frame, such that the frames agree where they overlap.

    step = surface of the frame - surface of the reference + noise
    surface = level + slope + curvature + bend

The bend is a quadratic spline. Overlaps leave much of this free: whatever all frames share, and the slopes across thin
strips. So each of the four parts has a Gaussian prior about 0, whose width is measured from the solution itself, and
frames that need no slope or bend get none. Values are in units of the typical noise of a pixel.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from swarpclip.arrays import Array, Doubles, Integers

_TERMS = 1, 2, 3  # Of the level, the slope and the curvature.
_ROUNDS = 4  # Of reweighting: with planes, again with curvatures, and again with bends.
_CAUCHY = 2.385  # Sigmas at which a step has half its weight; 95% efficient on Gaussian noise.
_MEDIAN_DEVIATION = 0.6745  # Sigmas.
_NEGLIGIBLE = 1e-3  # The narrowest prior.
_COHERENCE = 0.25  # Of a frame's side: the length over which a bend is expected to change.
_BATCH = 1 << 15  # Rows that are worked on at once, to bound the memory.
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 200  # Of conjugate gradients.


def _batches(count: int) -> list[slice]:
    return [slice(start, start + _BATCH) for start in range(0, count, _BATCH)]


def _splines(at: Doubles, pieces: Integers) -> tuple[Integers, Doubles]:
    """The three quadratic B-splines that reach each position from 0 to 1, and their values."""
    first = np.clip(np.floor(at * pieces), 0, pieces - 1)
    t = at * pieces - first
    return first.astype(np.int32)[:, None] + np.arange(3), np.column_stack(
        [(1 - t) ** 2, 1 + 2 * t * (1 - t), t**2]
    ) / 2


@functools.cache
def _stiffness(across: int, down: int) -> sparse.coo_array:
    """The inverse covariance of the coefficients of a smooth bend of unit variance."""
    factors = []
    for pieces in (down, across):
        slope = _COHERENCE * pieces * np.diff(np.eye(pieces + 2), axis=0)
        inverse = np.linalg.matrix_power(np.eye(pieces + 2) + slope.T @ slope, 2)
        factors.append(sparse.coo_array(inverse * np.linalg.inv(inverse).diagonal().mean()))
    return sparse.kron(*factors, format="coo")


class SkyBasis:
    """The coefficients of all frames' levels, slopes, curvatures and bends, in that order.

    A frame's bend has `pieces` = (across, down). A spot is a complex position on it, from 0 to 1 along each side.
    """

    def __init__(self, pieces: Sequence[tuple[int, int]]) -> None:
        self.pieces, self.frames = np.array(pieces), len(pieces)
        # For each part and frame:
        self._sizes = np.array([*(np.full(self.frames, terms) for terms in _TERMS), (self.pieces + 2).prod(axis=1)])
        self._starts = self._sizes.cumsum().reshape(self._sizes.shape) - self._sizes
        self.ends = self._sizes.sum(axis=1).cumsum().tolist()  # Of the parts.
        self.owners = self.spread(np.broadcast_to(np.arange(self.frames), self._sizes.shape))

    def at(self, frames: Integers, spots: Array) -> sparse.csr_array:
        """The matrix that turns coefficients into the surfaces of these frames at these spots."""
        (across, down), starts = self.pieces[frames].T, self._starts[:, frames, None]
        (i, u), (j, v) = _splines(spots.real, across), _splines(spots.imag, down)
        bends = starts[-1] + (j[:, :, None] * (across + 2)[:, None, None] + i[:, None]).reshape(-1, 9)
        columns = np.hstack([*(starts[k] + np.arange(terms) for k, terms in enumerate(_TERMS)), bends], dtype=np.int32)
        x, y = 2 * spots.real - 1, 2 * spots.imag - 1
        legendre = np.ones(len(spots)), x, y, 1.5 * x * x - 0.5, x * y, 1.5 * y * y - 0.5
        values = np.column_stack([*legendre, (v[:, :, None] * u[:, None]).reshape(-1, 9)])
        rows = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
        return sparse.csr_array((values.ravel(), columns.ravel(), rows), (len(spots), self.ends[-1]))

    def surfaces(self, coefficients: Doubles, frames: Integers, spots: Array) -> Doubles:
        return np.concatenate(
            [np.empty(0), *(self.at(frames[k], spots[k]) @ coefficients for k in _batches(len(spots)))]
        )

    def stiffness(self) -> sparse.csr_array:
        bends = [_stiffness(*pieces) for pieces in self.pieces.tolist()]
        return sparse.block_diag([sparse.eye_array(self.ends[-2]), *bends], format="csr")

    def sums(self, values: Doubles) -> Doubles:
        """For each part and frame, the sum of the values of its coefficients."""
        return np.add.reduceat(values, self._starts.ravel()).reshape(self._sizes.shape)

    def spread(self, values: Array) -> Array:
        """For each coefficient, the value of its part and frame."""
        return values.ravel().repeat(self._sizes.ravel())


@dataclass(frozen=True)
class SkyMatch:
    coefficients: Doubles
    groups: Integers  # For each frame, the number of the set of frames that overlaps connect it to.
    residuals: Doubles  # Of the steps,
    weights: Doubles  # and their inverse variances, lowered for outliers.


def _medians(values: Doubles, labels: Integers, size: int) -> Doubles:
    """The median of the values of each label; 0 for a label that has none."""
    counts, medians = np.bincount(labels, minlength=size), np.zeros(size)
    medians[counts > 0] = values[np.lexsort((values, labels))[(counts.cumsum() - counts + counts // 2)[counts > 0]]]
    return medians


def _weights(residuals: Doubles, errors: Doubles, pairs: Integers) -> Doubles:
    """Ghosts, trails and the haloes of stars stand out from the scatter of their pair of frames, and count little."""
    misfit = _medians(np.abs(residuals) / errors, pairs, 0 if not pairs.size else pairs.max() + 1) / _MEDIAN_DEVIATION
    return 1 / (np.square(errors * np.maximum(misfit[pairs], 1)) + np.square(residuals / _CAUCHY))


def _widths(variances: Doubles, groups: Integers) -> Doubles:
    """The priors' variances: between a frame's own and its group's, so that an odd frame does not bend the others."""
    usual = np.array([_medians(row, groups, groups.max() + 1)[groups] for row in variances])
    return np.asarray((variances + usual) / 2 + _NEGLIGIBLE**2)


def _within_frames(matrix: sparse.csr_array, basis: SkyBasis) -> sparse.csr_array:
    """Without the entries that join two frames."""
    own, owners = matrix.copy(), basis.owners.astype(np.int32)
    own.data[owners[: own.shape[0]].repeat(np.diff(own.indptr)) != owners[own.indices]] = 0
    own.eliminate_zeros()
    return own


def _bend_variances(normal: sparse.csr_array, prior: sparse.csr_array, bent: Doubles, basis: SkyBasis) -> Doubles:
    """The variance that makes the data most likely: the bend's energy `bent`, over the number of modes they fix.

    A mean square would not do, since thin overlaps fix only a few. Each frame counts its own with the others held.
    """
    order = np.argsort(basis.owners, kind="stable")
    data, whole = (matrix[order][:, order] for matrix in (_within_frames(normal, basis), prior))
    ends, fixed = np.bincount(basis.owners).cumsum().tolist(), []
    for start, end in zip([0, *ends], ends, strict=False):
        own, expected = (matrix[start:end, start:end].toarray() for matrix in (data, whole))
        fixed.append(np.linalg.solve(own + expected, own).diagonal()[sum(_TERMS) :].sum())
    return np.asarray(bent / np.maximum(fixed, _NEGLIGIBLE))


def _solve(normal: sparse.csr_array, right: Doubles, basis: SkyBasis) -> Doubles:
    """Polynomials are solved directly. With bends, that solution and each frame's own guide conjugate gradients."""
    factor, coarse = functools.partial(linalg.splu, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0), basis.ends[-2]
    polynomials = factor(normal[:coarse, :coarse].tocsc())
    if len(right) <= coarse:
        return np.asarray(polynomials.solve(right))
    frames = factor(_within_frames(normal, basis).tocsc())

    def guess(residual: Doubles) -> Doubles:
        change: Doubles = frames.solve(residual)
        change[:coarse] += polynomials.solve(residual[:coarse])
        return change

    guide = linalg.LinearOperator(normal.shape, guess, dtype=float)
    return np.asarray(linalg.cg(normal, right, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=guide)[0])


def _normal_equations(
    design: Sequence[sparse.csr_array], weights: Doubles, values: Doubles, size: int
) -> tuple[sparse.csr_array, Doubles]:
    """For the first `size` coefficients."""
    normal, right = sparse.csr_array((size, size)), np.zeros(size)
    for rows, part in zip(_batches(len(values)), design, strict=True):
        used = part[:, :size]
        weighted = used.T.tocsr()
        weighted.data *= weights[rows][weighted.indices]
        normal, right = normal + weighted @ used, right + weighted @ values[rows]
    return normal, right


def match_surfaces(basis: SkyBasis, steps: Array, spots: Array, reference_spots: Array) -> SkyMatch:
    """Fit the STEP records, which lie at these spots of their frames and of their references."""
    frames, references, count = steps["frame"], steps["reference"], basis.frames
    links, pairs = np.unique(frames.astype(np.int64) * count + references, return_inverse=True)
    graph = sparse.coo_array((np.ones(links.size), np.divmod(links, count)), (count, count))
    groups = csgraph.connected_components(graph, directed=False)[1]
    coefficients, residuals, weights = np.zeros(len(basis.owners)), steps["step"], steps["error"] ** -2
    if not steps.size:
        return SkyMatch(coefficients, groups, residuals, weights)
    design = [basis.at(frames[k], spots[k]) - basis.at(references[k], reference_spots[k]) for k in _batches(len(steps))]
    stiffness = basis.stiffness()
    widths = np.full((len(basis.ends), count), 1 + np.square(residuals).max())
    for part, size in list(enumerate(basis.ends))[1:]:
        if part > 1:  # What the lower parts leave is the first measure of this one.
            left = _medians(np.abs(np.tile(residuals, 2)), np.concatenate([frames, references]), count)
            widths[part] += np.square(left / _MEDIAN_DEVIATION)
        for _ in range(_ROUNDS):
            prior = (sparse.diags_array(1 / basis.spread(widths)) @ stiffness)[:size, :size]
            normal, right = _normal_equations(design, weights, residuals, size)
            coefficients[:size] += _solve(normal + prior, right - prior @ coefficients[:size], basis)
            residuals = steps["step"] - np.concatenate([rows @ coefficients for rows in design])
            variances = basis.sums(coefficients * (stiffness @ coefficients))
            variances[:-1] /= np.array(_TERMS)[:, None]
            if size == len(coefficients):
                variances[-1] = _bend_variances(normal, prior, variances[-1], basis)
            weights, widths = _weights(residuals, steps["error"], pairs), _widths(variances, groups)
    return SkyMatch(coefficients, groups, residuals, weights)
