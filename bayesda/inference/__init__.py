"""The verbs that run a method: assimilate, smooth, forecast, log_likelihood and fit."""
