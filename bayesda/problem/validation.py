"""Refusing a model whose trial step fails, and data that it could not have produced."""

import traceback

import numpy as np

from ..model.contract import Model
from ..runtime.errors import InputError
from .probes import Probe


def check_programs(name: str, probe: Probe, has_values: bool, has_inputs: bool) -> None:
    if probe.stepped.shape != probe.initial.shape:
        raise InputError(
            f"{name}.step must return the shape that `initial` does, {probe.initial.shape}; "
            f"got {probe.stepped.shape}."
        )
    if not has_values:
        return
    early = " An input has no value before the first time in the data." * has_inputs
    for site in (*probe.sites[:-1], *probe.instruments):
        for parameter in (own for own, valid in site.valid.items() if not valid):
            raise InputError(
                f"In {name}, {site} has an invalid {parameter}. Check the parameters that set it: "
                "values must be finite, variances and scales not negative, and covariances symmetric "
                f"and positive semi-definite.{early}"
            )
    if probe.is_too_wide_to_wrap:
        raise InputError(
            f"{name} has an obs_period, which allows correlated noise only if that is Gaussian and "
            "under an eighth of the period. Use independent noise, or observe a sine and a cosine."
        )
    for method, state in (("initial", probe.initial), ("step", probe.stepped)):
        if not np.isfinite(state).all():
            raise InputError(
                f"{name}.{method} returned a state that is not finite on a trial step. "
                f"Check for a negative variance or a division by zero, or lower max_dt.{early}"
            )


def check_data(name: str, probe: Probe, y: np.ndarray, owners: np.ndarray) -> None:
    """`owners` are the columns' sites, by their places among the probe's `instruments`."""
    for place, (site, support) in enumerate(zip(probe.instruments, probe.supports, strict=True)):
        columns = np.flatnonzero(owners == place)
        missing = np.isnan(own := y[:, columns])
        with np.errstate(invalid="ignore"):
            possible = missing | (support is None or np.asarray(support(own)))
        if not possible.all():
            row, column = np.argwhere(~possible)[0]
            raise InputError(
                f"y[{row}, {columns[column]}] = {own[row, column]:g} is impossible under {site} of "
                f"{name}. Correct it, or mark it missing with NaN."
            )
        if not site.has_marginals and (missing.any(axis=1) != missing.all(axis=1)).any():
            raise InputError(
                f"Some rows of y are partly missing, and {site} has no known marginals. "
                "Mark those whole rows as missing, or use independent or Gaussian components."
            )


def declared_names(model: Model, size: int) -> list[str] | None:
    if (declared := model.state_names) is None:
        return None
    names = [str(name) for name in declared]
    if isinstance(declared, str) or not len(names) == len(set(names)) == size:
        raise InputError(f"{type(model).__name__}.state_names must list {size} distinct names: {declared!r}.")
    return names


def check_gaps(model: Model, gaps: np.ndarray, counts: np.ndarray) -> None:
    if not model.has_fixed_step or not (step := model.max_dt):
        return
    for gap in gaps[abs(gaps / step - counts) > 1e-6][:1]:
        below = max(int(gap / step), 1) * step
        raise InputError(
            f"{type(model).__name__} takes steps of {step:g}, and the gap {gap:g} is {gap / step:.6g} "
            f"of them. Use a whole multiple, like {below:g} or {below + step:g}, or change max_dt."
        )


def trial_failure(model: Model, error: Exception) -> InputError:
    """Whatever a user's program raised, with the last line of the model's own module that it came through."""
    summary, module = "".join(str(error).strip().splitlines()[:1]).rstrip("."), type(model).__module__
    frames = [
        own for own in traceback.walk_tb(error.__traceback__) if own[0].f_globals.get("__name__") == module
    ]
    place = "".join(f", in `{frame.f_code.co_name}` at line {line}," for frame, line in frames[-1:])
    if isinstance(error, KeyError | AttributeError):
        remedy = "Check that name against the model's fields, and against the parts that `initial` returns."
    elif "unexpected keyword" in summary:
        remedy = "Check the spelling of that argument."
    else:
        remedy = (
            "Check their shapes, and write them with jax.numpy (jnp.where in place of `if`), or call other "
            "code through bayesda.external."
        )
    return InputError(
        f"{type(model).__name__}'s programs failed on a trial step{place} with {type(error).__name__}: "
        f"{summary}. {remedy}"
    )
