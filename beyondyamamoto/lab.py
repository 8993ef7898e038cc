"""``nbodykit.lab``, with its two survey estimators replaced by the pairwise ones, and its catalogues repaired."""

from nbodykit.lab import *  # noqa: F403

from .survey.box import FKPCatalog, replace_data  # noqa: F401
from .survey.cache import RandomsCache  # noqa: F401
from .survey.correlation import PairwiseFFT2PCF
from .survey.file_catalogs import BigFileCatalog, BinaryCatalog, FITSCatalog, HDFCatalog  # noqa: F401
from .survey.power import PairwiseFFTPower

ConvolvedFFTPower = FKPPower = PairwiseFFTPower
SurveyData2PCF = PairwiseFFT2PCF
