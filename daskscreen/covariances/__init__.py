"""From a stack's sums to its data vectors, with the covariance that was asked for."""

from collections.abc import Sequence

from daskscreen.covariances.analytic import analytic
from daskscreen.covariances.resampling import resampled
from daskscreen.covariances.simulations import simulated
from daskscreen.errors import refuse_if
from daskscreen.objects.selection import Sample
from daskscreen.physics.data_vector import DataVector
from daskscreen.sums.catalog_pass import CatalogPass, Group


def data_vectors(passes: Sequence[CatalogPass], nodes: Group) -> dict[Sample, DataVector]:
    """Each sample's profiles. A catalog and its bins share one set of regions or skies."""
    groups = [{sample: own for sample, own in nodes.items() if sample.role != "null"}]
    groups += [{sample: own} for sample, own in nodes.items() if sample.role == "null"]
    name, sky = passes[0].settings.covariance, passes[0].maps.first
    # A slice of legs has an edge that the data never had, and the whole map's mean noise.
    needs_all = name == "simulations" or (name == "analytic" and sky.ivar is not None)
    refuse_if(
        needs_all and sky.is_legs_store and sky.footprint.is_cut(sky.space),
        f"{sky.header.encoding.get('source', 'The store')} was sliced after it was filtered, and "
        f"--covariance {name} needs all of it. Select the objects instead, or slice the map before "
        "it is filtered.",
    )
    if name == "simulations":
        return simulated(passes, groups)
    method = analytic if name == "analytic" else resampled
    return {sample: own for group in groups for sample, own in method(passes, group).items()}
