"""``nbodykit.lab``, with the pairwise estimators in place of its own, and repaired catalogues."""

from nbodykit.lab import *  # noqa: F403

from .correlation.algorithm import PairwiseFFT2PCF
from .files.nbodykit_files import BigFileCatalog, BinaryCatalog, FITSCatalog, HDFCatalog  # noqa: F401
from .files.survey_files import read_catalog  # noqa: F401
from .power.algorithm import PairwiseFFTPower
from .power.catalog import FKPCatalog, replace_data  # noqa: F401
from .survey.cache import RandomsCache  # noqa: F401
from .survey.pair_weights import PairWeights  # noqa: F401
from .theory.cosmology import LinearTheory  # noqa: F401

ConvolvedFFTPower = PairwiseFFTPower
FKPPower = PairwiseFFTPower
SurveyData2PCF = PairwiseFFT2PCF
