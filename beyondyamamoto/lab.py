"""``nbodykit.lab``, with the pairwise estimators in place of its own, and repaired catalogues."""

from nbodykit.lab import *  # noqa: F403

from .catalogs.cache import RandomsCache  # noqa: F401
from .catalogs.nbodykit_files import (  # noqa: F401
    BigFileCatalog,
    BinaryCatalog,
    FITSCatalog,
    HDFCatalog,
)
from .catalogs.survey_files import read_catalog  # noqa: F401
from .correlation.algorithm import PairwiseFFT2PCF
from .power.algorithm import PairwiseFFTPower
from .power.catalog import FKPCatalog, replace_data  # noqa: F401
from .window.cosmic_theory import LinearTheory  # noqa: F401

ConvolvedFFTPower = PairwiseFFTPower
FKPPower = PairwiseFFTPower
SurveyData2PCF = PairwiseFFT2PCF
