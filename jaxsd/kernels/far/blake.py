"""Blake's solution for a no-slip wall at z = 0, with all Faxén terms, as a sum of derivatives of ψ and Φ.

A force at y, with the mirror image y* and the mirror J, moves the fluid at x by

    G(x − y) − G(x − y*) J − (3/2) (e_z − z ∇ₓ)(e_z − h ∇ᵧ) Φ(x − y*),    G = (∇²I − ∇∇) ψ,

where z and h are the two heights. Every mode reads a derivative of that at each end. On e^(k·x) a derivative is a
polynomial in k, whose coefficients are found from its values.
"""

from functools import cache

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsd.kernels.far.reflection import SphereByWall
from jaxsd.kernels.far.sheet import OF_PHI, OF_PSI, Gradients
from jaxsd.kernels.modes import FAXEN, READS_GRADIENT, READS_VELOCITY, Modes
from jaxsd.numerics.products import matmul, namespace

_MIRROR = np.array([1, 1, -1])
_FAXEN = np.array(FAXEN)[Modes(planar=False).kind]
_PLAIN, _HEIGHT, _SIZE = range(3)  # what multiplies a term at each end: 1, the height or the square of the radius


def coupling(
    direct: Gradients | None, mirrored: Gradients, receiver: SphereByWall, source: SphereByWall
) -> Float[Array, "11 11 pair"]:
    """The coupling over a wall, from the gradients at x − y and at x − y*.

    Without the first, that of the image alone.
    """
    xp = namespace(mirrored)
    gradients = [mirrored] if direct is None else [direct, mirrored]
    coefficients, used = _coefficients(len(gradients), receiver.radius is None, source.radius is None)
    here, there = ([1.0] if end.radius is None else [1.0, end.height, end.radius**2] for end in (receiver, source))
    terms = xp.concatenate(
        [
            gradients[image][np.flatnonzero(used[image, a, b])] * (here[a] * there[b])
            for image, a, b in zip(*np.nonzero(used.any(axis=-1)), strict=True)
        ]
    )
    coefficients = coefficients.astype(terms.dtype)
    return matmul(coefficients if xp is np else jax.lax.optimization_barrier(coefficients), terms).reshape(11, 11, -1)


@cache
def _coefficients(
    images: int, curved_receiver: bool, curved_source: bool
) -> tuple[Float[np.ndarray, "121 term"], Bool[np.ndarray, "#2 #3 #3 derivative"]]:
    whole = _polynomials()[-images:]
    weights = np.stack([1 + 0 * _FAXEN] * 2 + [_FAXEN])
    whole = whole[:, _SIZE:] if curved_receiver else whole * weights[:, None, None, :, None]
    whole = whole[:, :, _SIZE:] if curved_source else whole * weights[:, None, None]
    used = np.asarray(whole.any(axis=(-2, -1)))
    return whole[used].reshape(-1, 121).T, used


@cache
def _polynomials() -> Float[np.ndarray, "2 3 3 derivative 11 11"]:
    random = np.random.default_rng(0)
    k = random.normal(size=(400, 3))
    harmonic = k * [1, 1, 0] + 1j * np.sign(k[:, 2:]) * np.linalg.norm(k[:, :2], axis=1, keepdims=True) * [0, 0, 1]
    of_psi, of_phi = np.zeros((2, len(k), 2, 3, 3, 11, 11), complex)

    for image, mirror in enumerate((np.ones(3), _MIRROR)):
        sign = -1 if image else 1
        oseen = np.sum(k**2, axis=1)[:, None, None] * np.eye(3) - k[:, None] * k[:, :, None]
        of_psi[:, image, _PLAIN, _PLAIN] = sign * _reads(k) @ (oseen * mirror) @ _reads(-mirror * k).swapaxes(1, 2)
        curved = -1.5 * harmonic[:, None] * harmonic[:, :, None] * mirror
        curved = sign * _reads(harmonic) @ curved @ _reads(-mirror * harmonic).swapaxes(1, 2)
        of_phi[:, image, _SIZE, _PLAIN] = of_phi[:, image, _PLAIN, _SIZE] = curved
    of_phi[:, 1] -= 1.5 * np.einsum("sar,sbc->sabrc", _on_harmonic(harmonic), _on_harmonic(-_MIRROR * harmonic))

    return np.concatenate([_fitted(k, OF_PSI, of_psi), _fitted(harmonic, OF_PHI, of_phi)], axis=3)


def _reads(k: Float[np.ndarray, "sample 3"]) -> Float[np.ndarray, "sample 11 3"]:
    return READS_VELOCITY + np.einsum("aji,sj->sai", READS_GRADIENT, k)


def _on_harmonic(k: Float[np.ndarray, "sample 3"]) -> Float[np.ndarray, "sample 3 11"]:
    """What each mode reads from (e_z − z ∇) e^(k·x): plain, times z, and from its Laplacian."""
    along = np.einsum("sai,si->sa", _reads(k), k)
    return np.stack([_reads(k)[..., 2] - k @ READS_GRADIENT[:, 2].T, -along, -2 * k[:, 2:] * along], axis=1)


def _fitted(k: np.ndarray, counts: np.ndarray, values: np.ndarray) -> Float[np.ndarray, "2 3 3 derivative 11 11"]:
    coefficients = np.linalg.lstsq(np.prod(k[:, None] ** counts, axis=-1), values.reshape(len(k), -1))[0].real
    return np.moveaxis(np.where(np.abs(coefficients) < 1e-9, 0, coefficients).reshape(-1, *values.shape[1:]), 0, 3)
