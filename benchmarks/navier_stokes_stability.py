"""The filters over a long chaotic run, between the bounds (20) and (21) of Law and Stuart (2012)."""

import numpy as np

import bayesda as bda
from bayesda.experiments import building, catalogue, settings

experiment = settings.load(
    catalogue.locate("navier-stokes-chaotic"), ["data.interval=0.2", "data.duration=10"]
)
model, data = building.build_data(experiment, building.build_model(experiment.model))
methods = building.build_methods(experiment, model)
del methods["4dvar"]
result = bda.stability(model, data, methods)
late = result.sel(time=slice(5, None)).map(
    lambda part: part.mean("time", skipna=False) if "time" in part.dims else part
)
print(
    late.to_pandas().to_string(
        float_format=lambda value: np.format_float_positional(value, 3, fractional=False)
    )
)
