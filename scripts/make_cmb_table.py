"""Write the built-in lensed CMB spectra with CAMB (`pip install camb`; about a minute)."""

from pathlib import Path

import camb
import numpy as np

TABLE = Path(__file__).parents[1] / "daskscreen/physics/data/cmb.txt"
LMAX = 12_000
# Planck 2018 results VI, table 1, Plik best fit.
COSMOLOGY = {
    "H0": 67.32,
    "ombh2": 0.022383,
    "omch2": 0.12011,
    "mnu": 0.06,
    "tau": 0.0543,
    "As": 2.1005e-9,
    "ns": 0.96605,
}


def main() -> None:
    # Lensing moves power far in ℓ, so the table ends well before the calculation does.
    parameters = camb.set_params(**COSMOLOGY, lmax=LMAX + 4000, lens_potential_accuracy=8)
    spectra = camb.get_results(parameters).get_lensed_scalar_cls(LMAX, "muK", raw_cl=True)
    ell = np.r_[2:50, 50:2000:5, 2000:5000:20, 5000 : LMAX + 1 : 100]
    np.savetxt(
        TABLE,
        np.column_stack([ell, spectra[ell, :2]]),
        fmt=("%d", "%.4e", "%.4e"),
        header=f"Lensed C_ell in uK^2 sr for Planck 2018, from CAMB {camb.__version__} "
        "by scripts/make_cmb_table.py\nell TT EE",
    )


if __name__ == "__main__":
    main()
