"""What the kernels are written in: Numba settings, by-pointer structs and vector arithmetic."""

import numba

from raybvs.errors import InputError

# This package relies on Numba's internals, so it accepts only versions that it has been tried with.
NUMBA_VERSIONS = ("0.68",)

if ".".join(numba.__version__.split(".")[:2]) not in NUMBA_VERSIONS:
    raise InputError(
        f"raybvs builds on Numba's internals, and has not been tried with {numba.__version__}. "
        f"Install the version that it needs: pip install 'numba=={NUMBA_VERSIONS[-1]}.*'"
    )
