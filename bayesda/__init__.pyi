from . import filters as filters
from . import metrics as metrics
from . import models as models  # type: ignore[attr-defined]
from .comparing.compare import compare as compare
from .comparing.comparison import Comparison as Comparison
from .comparing.comparison import load as load
from .comparing.computing import reference as reference
from .comparing.reference import Reference as Reference
from .comparing.scoring import score as score
from .diagnostics.calibration import calibrate as calibrate
from .diagnostics.check import check as check
from .experiments.sweeping import sweep as sweep
from .inference.estimates import assimilate as assimilate
from .inference.fitting import fit as fit
from .inference.likelihood import log_likelihood as log_likelihood
from .inference.predicting import forecast as forecast
from .inference.smoothing import smooth as smooth
from .io.estimates import estimate as estimate
from .io.read import read as read
from .io.tracks.projection import project_tracks as project_tracks
from .io.tracks.reading import read_tracks as read_tracks
from .mcmc.posterior import posterior as posterior
from .mcmc.settings import GoldStandard as GoldStandard
from .model.contract import SDE as SDE
from .model.contract import Model as Model
from .model.coordinates import Coordinates as Coordinates
from .model.data import observations as observations
from .model.fields import NonNegative as NonNegative
from .model.fields import Positive as Positive
from .model.fields import is_concrete as is_concrete
from .model.flow import Flow as Flow
from .model.time_series import TimeSeries as TimeSeries
from .problem.free_run import free_run as free_run
from .problem.simulation import simulate as simulate
from .runtime.errors import InputError as InputError

__version__: str
