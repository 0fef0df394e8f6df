"""Whole processes that test all pairs: of a real screen beside pysceptre, and of a large simulated one."""

import json
import sys
from pathlib import Path

import pandas as pd

from benchmarks.measure import Cost, countzoo_run, measure
from benchmarks.screens.real import OPTIONS, Screen
from benchmarks.screens.sides import PEER, Bench

CELLS, TARGETS = 200_000, 1000


def all_pairs(bench: Bench, screen: Screen) -> dict[str, pd.DataFrame]:
    costs = {}
    if "score" in bench.sides:
        files = {"counts": screen.folder, "samples": screen.folder / "cells.csv"}
        command = _run(bench, "all_pairs", files | {"guides": screen.folder / "guides.csv"}, screen.controls)
        for start in ("cold", "warm"):
            costs[f"countzoo, {start}"] = bench.cost("score", start, command, bench.path("score", "cache"))
    if PEER in bench.sides:
        pairs = screen.pairs_with(list(screen.guides["target"].unique()))
        command = bench.peer_command(screen, pairs, bench.path(PEER, "all_pairs.csv"), "fastest")
        costs[PEER] = bench.cost(PEER, "all_pairs", command)
    return {
        "screens: all pairs": pd.DataFrame({"Run": name, **_columns(cost)} for name, cost in costs.items())
    }


def large(bench: Bench, genes: list[int]) -> dict[str, pd.DataFrame]:
    return {"screens: large": pd.DataFrame(_large_row(bench, count) for count in genes)}


def _large_row(bench: Bench, genes: int) -> dict[str, object]:
    name = f"large_{genes}"
    folder = bench.folder / name
    if not (folder / "truth.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        measure(
            [sys.executable, "-m", "benchmarks.scaling_inputs", "all_pairs", folder, CELLS, genes, TARGETS]
        )
    command = _run(bench, name, {"counts": folder / "counts.h5ad", "guides": folder / "guides.csv"}, [])
    cost = bench.cost("score", name, command)
    columns = ["feature", "contrast", "fdr"]
    results = pd.read_csv(bench.path("score", name) / "results.csv", usecols=columns)
    calls = results[results["fdr"] <= 0.05].rename(columns={"feature": "gene", "contrast": "target"})
    truth = pd.read_csv(folder / "truth.csv")
    found = len(truth.merge(calls, on=["gene", "target"]))
    accuracy = {"Effects found": f"{found} of {len(truth)}", "False calls": len(calls) - found}
    return {"Genes": f"{genes:,}", "Pairs": f"{len(results):,}", **_columns(cost), **accuracy}


def _run(bench: Bench, name: str, files: dict[str, Path], controls: list[str]) -> list[object]:
    model = {"name": "glm_eiv", **OPTIONS} | ({"control_targets": controls} if controls else {})
    sections = {"data": files | {"pairs": "all"}, "model": model}
    config = bench.path("score", f"{name}.toml")
    with config.open("w") as text:
        for section, keys in sections.items():
            print(f"[{section}]", file=text)
            text.writelines(f"{key} = {json.dumps(value, default=str)}\n" for key, value in keys.items())
    return countzoo_run(config, bench.path("score", name), "--no-report")


def _columns(cost: Cost) -> dict[str, str]:
    return {"CPU s": f"{cost.cpu:.1f}", "Wall s": f"{cost.wall:.0f}", "Peak MB": f"{cost.peak_mb:,.0f}"}
