"""Credit-portfolio loss distributions, tranche pricing and calibration on NumPy or CuPy.

The names in ``__all__`` are the public interface; the modules beneath are internal.
"""

from gpuloss._version import __version__
from gpuloss.calibration.calibrate import calibrate
from gpuloss.calibration.fit import Fit
from gpuloss.calibration.quotes import Quote
from gpuloss.calibration.sensitivities import Sensitivities, sensitivities
from gpuloss.distribution import Distribution, LatticeDistribution
from gpuloss.laws.discount import DiscountCurve
from gpuloss.models import Ehrenfest, MarkovModulated, Model
from gpuloss.models.storage import load_model, save_model
from gpuloss.pricing.instruments import Index, Tranche
from gpuloss.pricing.prices import Prices, price
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import AccuracyError, AccuracyWarning, BackendError, InputError
from gpuloss_backends.selector import use_backend

__all__ = [
    "AccuracyError",
    "AccuracyWarning",
    "BackendError",
    "DiscountCurve",
    "Distribution",
    "Ehrenfest",
    "Fit",
    "Index",
    "InputError",
    "LatticeDistribution",
    "MarkovModulated",
    "Model",
    "Prices",
    "Quote",
    "Sensitivities",
    "Tranche",
    "__version__",
    "calibrate",
    "load_model",
    "price",
    "save_model",
    "sensitivities",
    "to_numpy",
    "use_backend",
]
