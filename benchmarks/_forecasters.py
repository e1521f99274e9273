"""The entrants of `forecasting.py`. Each reads a job as JSON, and prints its means and intervals."""

import collections
import functools
import json
import multiprocessing
import sys
from typing import Any

import numpy as np


def by_smcjax(series: list[dict[str, Any]], level: float) -> list[Any]:
    import smcjax as sj

    groups = collections.defaultdict(dict)
    for at, one in enumerate(series):
        groups[one["horizon"], tuple(np.ravel(one["period"]))][at] = np.array(one["y"])
    found = {}
    for (horizon, periods), members in groups.items():
        forecasts = sj.auto_forecast(members, horizon, periods)
        found |= {at: [forecasts[at].mean, *forecasts[at].interval(level)] for at in members}
    return [found[at] for at in range(len(series))]


def by_ets(one: dict[str, Any], level: float) -> list[np.ndarray]:
    from statsforecast.models import AutoETS

    percent = round(100 * level)
    found = AutoETS(season_length=one["period"]).forecast(np.array(one["y"]), one["horizon"], level=[percent])
    return [found[name] for name in ("mean", f"lo-{percent}", f"hi-{percent}")]


def main(entrant: str, series: list[dict[str, Any]], level: float) -> list[Any]:
    if entrant == "smcjax":
        return by_smcjax(series, level)
    if entrant == "AutoETS":
        return [by_ets(one, level) for one in series]
    with multiprocessing.Pool() as pool:
        return pool.map(functools.partial(by_ets, level=level), series, chunksize=4)


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1], **json.load(sys.stdin)), default=np.ndarray.tolist))
