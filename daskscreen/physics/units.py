"""Units and the array type."""

import math
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

ARCMIN = math.radians(1 / 60)
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
