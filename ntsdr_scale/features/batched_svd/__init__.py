"""From each sample to its strengths and mode vectors."""

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.batched_svd.reference import NEGLIGIBLE, decompose_reference

__all__ = ["decompose", "decompose_reference"]


def decompose(samples: Array, rank: int) -> tuple[Array, list[Array]]:
    r"""Write each sample as :math:`X \approx \sum_i \lambda_i\, u_{i1} \otimes \dots \otimes u_{iM}`.

    A matrix gets its leading singular triplets, largest first. A higher order gets greedy rank-one deflation, in the
    order found, so a lower rank is a prefix of a higher one. A component that is negligible beside the first has
    strength zero and zero vectors. Signs are arbitrary but repeatable, and no sample's result depends on its batch.

    Parameters
    ----------
    samples : ndarray of shape (n_samples, p_1, ..., p_M)
        Finite, C-contiguous, float32 or float64, with M >= 2. It is only read.
    rank : int
        At least 1, and for matrices at most the shorter side.

    Returns
    -------
    strengths : ndarray of shape (n_samples, rank)
    vectors : list of M ndarrays of shape (n_samples, rank, p_j)
        Unit vectors, C-contiguous. All results have the dtype of ``samples``.
    """
    # The compiled kernels index raw memory, so what they rely on is checked here.
    if samples.dtype not in NEGLIGIBLE:
        raise TypeError(f"Samples of dtype {samples.dtype} cannot be decomposed. Convert them to float32 or float64.")
    shape = samples.shape[1:]
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"Samples of shape {shape} cannot be decomposed. Give them two or more modes, none empty.")
    if rank < 1 or (len(shape) == 2 and rank > min(shape)):
        raise ValueError(
            f"Samples of shape {shape} cannot have rank {rank}. Use at least 1, and at most a matrix's shorter side."
        )
    from ntsdr_scale.features.compiled import compiler_is_off

    if compiler_is_off():
        return decompose_reference(samples, rank)
    if len(shape) == 2:
        from ntsdr_scale.features.batched_svd.matrices import decompose_matrices

        return decompose_matrices(samples, rank)
    from ntsdr_scale.features.batched_svd.tensors import decompose_tensors

    return decompose_tensors(samples, rank)
