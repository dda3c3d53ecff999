"""The groups for model checking that references and comparisons share with `posterior`."""

from .trees.predictive import WINDOW, parameter_variables, posterior_groups, prior_groups

__all__ = ["WINDOW", "parameter_variables", "posterior_groups", "prior_groups"]
