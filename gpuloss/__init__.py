from gpuloss.models import *
from gpuloss.pricing.prices import price
from gpuloss.pricing.instruments import Tranche, Index
from gpuloss_backends.selector import use_backend
