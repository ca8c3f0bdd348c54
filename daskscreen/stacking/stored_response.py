"""What a result holds for later models: its response to τ and κ, and the modes of its χ²."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from daskscreen.errors import InputError, refuse_if
from daskscreen.physics.radial import Profile, respond
from daskscreen.physics.units import Array

ORDER = ("estimator", "mode", "radius", "ell")


@dataclass(frozen=True, eq=False)
class StoredSample:
    """The whole catalog of a result, or the one bin that was selected from it.

    It reads plain arrays, since a step of xarray's costs more than all the arithmetic.
    """

    result: xr.Dataset

    def __post_init__(self) -> None:
        refuse_if(
            not isinstance(self.result, xr.Dataset) or "profile" not in self.result.variables,
            "This is not a stack's result. Give what stack or open_result returns.",
        )
        for other in ("null", "compare"):
            refuse_if(
                f"{other}_profile" in self.result.variables and other not in self.result.dims,
                f"Only the catalog and its bins on the first map have a model. Leave `{other}` out "
                "of the selection, or stack that by itself.",
            )

    @cached_property
    def prefix(self) -> str:
        one_bin = "split_profile" in self.result.variables and "bin" not in self.result.dims
        return "split_" if one_bin else ""

    def require(self, name: str) -> xr.Variable:
        if (variable := self.result.variables.get(self.prefix + name)) is None:
            raise InputError(self._why_absent(name))
        return variable

    def __getitem__(self, name: str) -> Array:
        variable = self.require(name)
        order = tuple(dim for dim in ORDER if dim in variable.dims)
        return (variable if variable.dims == order else variable.transpose(*order)).values

    @property
    def estimators(self) -> list[str]:
        return np.atleast_1d(self.result.variables["estimator"].values).tolist()

    @property
    def whitening(self) -> Array:
        """The matrix over (estimator, mode, radius) that gives each mode unit variance."""
        whitening, sizes = self["whitening"], self.result.sizes
        refuse_if(
            not sizes.get("radius") == sizes["mode"] == sizes.get("radius_2", sizes["mode"])
            or (np.diff(self.result.variables["radius"].values) < 0).any(),
            "The modes of χ² mix all the radii, so a selection of radii has no likelihood. "
            "Stack again with the --radii that you want.",
        )
        return whitening

    def boost(self, neighbours: bool | None) -> Array | None:
        """1 + n̄·C_ℓ if the model has `neighbours`, which by default it has if the stack's had."""
        if self.result.attrs.get("neighbours") if neighbours is None else neighbours:
            return self["neighbour_spectrum"]
        return None

    def expected(self, kind: str, profile: Profile, neighbours: bool | None) -> Array:
        """The stack of one halo's "tau" or "kappa", over (estimator, radius)."""
        return respond(self[f"{kind}_response"], self.boost(neighbours), profile)

    def labelled(self, like: str, values: Array, name: str) -> xr.DataArray:
        """Values with the dimensions and coordinates of another variable."""
        array = self.result[self.prefix + like]
        if array.ndim > 1 and array.dims[0] != "estimator":
            array = array.transpose()
        array = array.copy(deep=False, data=values)
        array.name = name
        return array

    def _why_absent(self, name: str) -> str:
        if name == "neighbour_spectrum" and "tau_response" in self.result.variables:
            return (
                "This result does not hold its catalog's clustering, which --neighbours needs. "
                "Stack again with --neighbours."
            )
        if name.endswith("_response") and "whitening" in self.result.variables:
            return (
                "This result holds no response to a halo, because its map had no beam. Stack "
                "again with --beam, as a FWHM in arcmin (0 for no beam) or a file."
            )
        version = self.result.attrs.get("daskscreen_version", "of an earlier release")
        return (
            f"This result, from daskscreen {version}, lacks `{name}`: results of the first release "
            "store neither their response nor the modes of their χ². Stack again, with --beam."
        )
