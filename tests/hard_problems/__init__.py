"""Problems that are hard for a particle filter, with exact answers, to test the reference's certificate.

Each has a scalar nonlinear core, which a grid filter solves. A rotated problem joins the core with four
linear variables and rotates all five, so that its state is too large for a grid though its answer is known.
"""

from .answers import Case, Grid, Problem, grid_filter, kalman_filters, log_normal, rotated, solved  # noqa: F401
from .cores import Core, direct_sensor, sine_drift, well_drift  # noqa: F401
from .judging import errors, is_wrong  # noqa: F401
from .kinds import CASES, COUNT, KINDS, NAMED, is_rotated, kind_of, problem, static_parameter  # noqa: F401
