"""A reference as labelled groups, and the scores of estimates against those groups.

The group `scope` says what is scored: the coordinates `time`, `variable` and `snapshot`, and for each
variable whether it is `joint`, so that the joint scores cover it, and `resolved`, so that the marginal scores
do.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ..mcmc.replicates import Moments, Replicates
from ..references.base import snapshots_among
from ..runtime.execution import parallel_map
from .candidates import candidate
from .scatter import method_scores
from .scope import truth_of
from .scores import DISTANCES, Scorer
from .skill import SKILL, Skill

Groups = Mapping[str, xr.Dataset]
_SQUARE = ("time", "state_row", "state_column")


def reference_groups(
    replicates: Replicates, data: xr.Dataset, state_names: list[str]
) -> dict[str, xr.Dataset]:
    """`reference` has the pooled moments. `replicates` has those of each part of a sampled one."""
    pooled, times, names = (
        replicates.pooled(),
        data["time"].to_numpy()[replicates.times],
        np.array(state_names),
    )
    group = xr.Dataset(
        {
            "mean": (("time", "state"), pooled.mean),
            "variance": (("time", "state"), pooled.variance),
            "starved": ("time", replicates.starved),
        },
        {"time": times, "state": names, "variable": names[replicates.scored]},
        {"log_evidence": replicates.log_evidence, "log_evidence_error": replicates.log_evidence_error},
    )
    each, axes = replicates.replicates, ("replicate", "time", "variable")
    parts = xr.Dataset(
        {
            "mean": (axes, each.mean[..., replicates.scored]),
            "variance": (axes, each.variance[..., replicates.scored]),
        },
        {"time": times, "variable": names[replicates.scored]},
    )
    if pooled.covariance is not None:
        labels = dict.fromkeys(_SQUARE[1:], names[replicates.joint])
        group = group.assign(covariance=(_SQUARE, pooled.covariance)).assign_coords(labels)
        parts = parts.assign(covariance=(("replicate", *_SQUARE), each.covariance)).assign_coords(labels)
    if replicates.running is not None:
        group["running_log_evidence"] = ("time", replicates.running[:, 0])
        group["running_log_evidence_error"] = ("time", replicates.running[:, 1])
    if replicates.ess is not None:
        group["ess"] = ("time", replicates.ess)
    if replicates.draws is not None:
        group["draws"] = (("snapshot", "sample", "variable"), np.concatenate(list(replicates.draws), axis=1))
        group = group.assign_coords(snapshot=times[replicates.snapshots])
    return {"reference": group} | ({"replicates": parts} if replicates.size > 1 else {})


def narrowed(groups: Groups, times: np.ndarray, names: Sequence[str]) -> xr.Dataset:
    """The scope at some of its times and variables. A reference's draws fix where its snapshots can be."""
    scope = groups["scope"].drop_dims("snapshot", errors="ignore").sel(time=times, variable=list(names))
    drawn = groups.get("reference", xr.Dataset()).get("snapshot")
    return scope.assign_coords(
        snapshot=snapshots_among(times, len(names)) if drawn is None else np.intersect1d(drawn, times)
    )


def scorer_of(groups: Groups, *, has_draws: bool = True) -> Scorer | None:
    """None if there is no posterior. Without its draws, only the scores from moments mean anything."""
    scope = groups["scope"]
    if "reference" not in groups or groups["reference"]["starved"].sel(time=scope["time"]).all():
        return None
    floor = scope["floor"].reindex(score=list(DISTANCES)).to_numpy() if "floor" in scope else None
    replicates = replicates_of(groups)
    replicates = replicates if has_draws else replicates._replace(draws=None, snapshots=np.zeros(0, int))
    return Scorer(replicates, scope["variable"].to_numpy().tolist(), scope["resolved"].to_numpy(), floor)


def scores_group(groups: Groups, runs: Mapping[str, Sequence[xr.Dataset]]) -> xr.Dataset:
    """For the runs of each method, which are `matched` estimates."""
    scope, data = groups["scope"], groups["data"]
    names, resolved = scope["variable"].to_numpy().tolist(), scope["resolved"].to_numpy()
    scorer = scorer_of(groups)
    rows, observes = data.get_index("time").get_indexer(scope["time"]), data["observes"].to_numpy().tolist()
    skill = skill_against(data, observes, rows, names, "spectral" in groups)
    skill = skill._replace(resolved=resolved)
    if "mode" in scope:
        skill.targets["e_map"] = scope["mode"].to_numpy()

    def scored(each: Sequence[xr.Dataset]) -> xr.Dataset:
        is_random = len(each) > 1 or "random" in each[0].attrs
        return method_scores([candidate(run, scope) for run in each], is_random, scorer, skill)

    scores = joined(
        [
            own.expand_dims(method=[name])
            for name, own in zip(runs, parallel_map(scored, runs.values()), strict=True)
        ]
    )
    scores = scores.assign(
        {"resolved": ("variable", resolved)} | ({"floor": ("score", scorer.floor)} if scorer else {})
    )
    return scores.assign_coords(variable=names, time=scope["time"].to_numpy()).assign_attrs(
        joint_variables=int(scope["joint"].sum())
    )


def joined(groups: Sequence[xr.Dataset]) -> xr.Dataset:
    """The scores of several methods in one group. Those of format 1 count as single runs with no scatter."""
    whole = []
    for group in groups:
        count = group.sizes["method"]
        blank = {"runs": ("method", np.ones(count, int)), "is_random": ("method", np.zeros(count, bool))}
        group = group.assign({name: value for name, value in blank.items() if name not in group})
        labels = {"measure": list(SKILL), "score": list(DISTANCES)}
        group = group.reindex({dim: values for dim, values in labels.items() if dim in group.dims})
        whole.append(
            group.assign_coords(
                {dim: np.arange(group.sizes[dim]) for dim in ("run", "left_out") if dim in group.dims}
            )
        )
    return xr.concat(whole, "method", data_vars="minimal", coords="minimal", compat="override", join="outer")


def skill_against(
    data: xr.Dataset, observes: list[str], rows: np.ndarray, names: list[str], is_spectral: bool
) -> Skill:
    """At these positions among the data's times. `observes` names what each component sees."""
    y = data["y"].transpose("time", "obs").to_numpy()[rows]
    direct = {name: column for column, name in enumerate(observes)}
    padded = np.column_stack([y, np.full(len(rows), np.nan)])
    targets = {"e_obs": padded[:, [direct.get(name, -1) for name in names]]}
    if (truth := truth_of(data, names)) is not None:
        targets["e_truth"] = truth[rows]
    return Skill(targets, ~np.isnan(y).all(axis=1), np.ones(len(names), bool), is_spectral)


def replicates_of(groups: Groups) -> Replicates:
    """The stored reference on its scope alone."""
    scope, pooled = groups["scope"], groups["reference"]
    times, names, is_joint = (scope[part].to_numpy() for part in ("time", "variable", "joint"))
    if (each := groups.get("replicates")) is None:
        each = pooled[[part for part in Moments._fields if part in pooled]].drop_vars(
            "variable", errors="ignore"
        )
        each = each.rename(state="variable").expand_dims("replicate")
    each, covariance, draws = each.sel(time=times, variable=names), None, None
    if is_joint.any():
        covariance = each["covariance"].sel(dict.fromkeys(_SQUARE[1:], names[is_joint])).to_numpy()
    if "draws" in pooled:
        together = pooled["draws"].sel(snapshot=scope["snapshot"].to_numpy(), variable=names).to_numpy()
        draws = np.stack(np.split(together, each.sizes["replicate"], axis=1))
    return Replicates(
        np.arange(len(times)),
        np.arange(len(names)),
        np.flatnonzero(is_joint),
        Moments(each["mean"].to_numpy(), each["variance"].to_numpy(), covariance),
        pooled["starved"].sel(time=times).to_numpy(),
        np.searchsorted(times, scope["snapshot"].to_numpy()),
        draws,
    )
