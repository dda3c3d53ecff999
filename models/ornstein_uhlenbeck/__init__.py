"""Independent linear stochastic modes."""

from .model import OrnsteinUhlenbeck as OrnsteinUhlenbeck
