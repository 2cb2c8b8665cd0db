"""Runs every contender in a fresh process on one core: python -m examples.benchmarks.peers

It needs Linux. The peers are optional: ``pip install bayesbay eryn`` and ``npm install -g webppl``.
Eryn needs NumPy below 2.4, so it may live in an environment of its own. A speed counts only if the
answer is right.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import optimize, special

from examples import coal_mining, galaxies, mixtures
from examples.benchmarks.problems import sources  # noqa: F401  (registers its cases)
from examples.benchmarks.problems.common import CASES

MAX_Z = 4.5


class Problem(NamedTuple):
    seconds: float
    contenders: dict[str, tuple[str, str]]  # the module and function of each
    mean: Any = None  # the reference, if there is one
    error: float = 0.0  # of the reference


class Result(NamedTuple):
    cold: float  # effective samples a second, from the start of the process
    warm: float
    megabytes: float
    right: bool
    note: str


def make_data() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1000, 25)).astype(np.float32)
    return {
        "days": coal_mining.load_days(),
        "velocities": galaxies.load_velocities(),
        "points": mixtures.make_data()[1],
        "features": features,
        "labels": 1 * (rng.random(1000) < special.expit(features @ rng.normal(0, 0.5, 25))),
    }


def logistic_mean(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """By importance sampling from the Laplace approximation."""

    def energy(beta: np.ndarray) -> np.ndarray:
        return (
            np.logaddexp(0, (1 - 2 * labels) * (beta @ features.T)).sum(-1) + (beta**2).sum(-1) / 2
        )

    mode = optimize.minimize(energy, np.zeros(25)).x
    p = special.expit(features @ mode)
    root = np.linalg.cholesky(np.linalg.inv((features.T * p * (1 - p)) @ features + np.eye(25)))
    noise = np.random.default_rng(0).normal(size=(100, 2000, 25))
    log_weights = [(z**2).sum(-1) / 2 - energy(mode + z @ root.T) for z in noise]
    return mode + root @ np.tensordot(special.softmax(log_weights), noise)


def make_problems(data: dict[str, np.ndarray]) -> dict[str, Problem]:
    def numpyro(problem: str, *kernels: str) -> dict[str, tuple[str, str]]:
        return {kernel: ("kernels", f"{problem}:{kernel}") for kernel in kernels}

    def against_webppl(problem: str) -> dict[str, tuple[str, str]]:
        return numpyro(problem, "NPHMC", "NPDHMC", "NPMH") | {"WebPPL": ("webppl", problem)}

    reversible_jump = {
        "BayesBay": ("reversible_jump", "bayesbay"),
        "Eryn": ("reversible_jump", "eryn"),
        "Eryn, 8 temperatures": ("reversible_jump", "eryn_tempered"),
        "DCC": ("kernels", "dcc"),
    }
    on_pulses = {tool: ("pulses", reversible_jump[tool][1]) for tool in ("BayesBay", "Eryn")}
    pulses = CASES["pulses_in_numpy"]
    beta = logistic_mean(data["features"], data["labels"])
    return {
        "geometric": Problem(40, against_webppl("geometric"), 5.0),
        "random_walk": Problem(20, against_webppl("random_walk"), 0.5911, 2e-4),
        "logistic_regression": Problem(
            120, numpyro("logistic_regression", "NPHMC", "NUTS"), beta, 5e-4
        ),
        "poisson_mixture": Problem(120, numpyro("poisson_mixture", "NPHMC")),
        "coal_mining": Problem(
            120, numpyro("coal_mining", "NPHMC") | reversible_jump, coal_mining.REFERENCE_MEAN, 1e-3
        ),
        "pulses_in_numpy": Problem(
            60, numpyro("pulses_in_numpy", "NPHMC") | on_pulses, pulses.mean, pulses.error
        ),
        "galaxies": Problem(150, numpyro("galaxies", "NPHMC"), galaxies.REFERENCE_MEAN, 0.01),
    }


def effective_draws(draws: np.ndarray) -> np.ndarray:
    """From the mean over chains, which also holds for walkers that swap their states."""
    average = draws.mean(1)
    with np.errstate(all="ignore"):
        return effective_sample_size(average[None]) * draws.var((0, 1)) / average.var(0)


def measure(
    name: str, problem: Problem, tool: str, seed: int, folder: Path, args: argparse.Namespace
) -> Result | None:
    python = args.eryn_python if tool.startswith("Eryn") else sys.executable
    start, output = time.time(), folder / "result.npz"
    arguments = (
        *problem.contenders[tool],
        seed,
        start + args.scale * problem.seconds,
        folder / "data.npz",
        output,
    )
    command = [python, "-m", f"{__package__}.runs", *map(str, arguments)]
    with (folder / "log").open("w+") as log:
        environment = os.environ | {"BENCHMARK_CORE": str(args.core)}
        if subprocess.call(command, env=environment, stdout=log, stderr=log):
            lines = Path(log.name).read_text().splitlines() or ["no output"]
            errors = [line for line in lines if "Error: " in line]
            print(f"{name:20} {tool:21} did not run: {(errors or lines)[-1]}")
            return None
    result = np.load(output)
    draws, times, first = result["draws"], result["times"], result["lengths"][0]
    ess = effective_draws(draws)
    if problem.mean is None:
        r_hat = split_gelman_rubin(draws.swapaxes(0, 1)).max()
        right, note = r_hat < 1.05, f"R-hat {r_hat:.3f}"
    else:
        z = np.abs(draws.mean((0, 1)) - problem.mean) / np.sqrt(
            draws.var((0, 1)) / ess + problem.error**2
        )
        right, note = z.max() < MAX_Z, f"z {z.max():.1f}"
    if name == "galaxies":
        errors = [np.mean(draws == k) - p for k, p in galaxies.REFERENCE.items()]
        note += f", P(k) within {np.abs(errors).max():.3f}"
    warm = (
        effective_draws(draws[first:]).min() / (times[-1] - times[0]) if len(times) > 1 else np.nan
    )
    megabytes = float(result["megabytes"])
    return Result(
        ess.min() / (times[-1] - start),
        warm,
        megabytes,
        right,
        f"{note} in {times[-1] - start:.0f} s",
    )


def main(args: argparse.Namespace, folder: Path) -> None:
    data = make_data()
    np.savez(folder / "data.npz", **data)
    problems = make_problems(data)
    print(f"{'problem':20} {'tool':21} {'cold ESS/s':>10} {'warm ESS/s':>10} {'MB':>5}  (medians)")
    for name in args.problems or problems:
        tools = [tool for tool in problems[name].contenders if tool in (args.tools or [tool])]
        results: dict[str, list[Result]] = {tool: [] for tool in tools}
        for seed in range(args.seeds):  # the tools take turns, to share the machine's moods
            for tool in [tool for tool, so_far in results.items() if all(r.right for r in so_far)]:
                if result := measure(name, problems[name], tool, seed, folder, args):
                    results[tool].append(result)
                else:
                    del results[tool]
        for tool, runs in results.items():
            cold, warm, megabytes = np.median([run[:3] for run in runs], 0)
            speeds = (
                f"{cold:10.0f} {warm:10.0f}"
                if all(r.right for r in runs)
                else f"{'wrong answer':>21}"
            )
            notes = "; ".join(f"{run.cold:.0f}/s, {run.note}" for run in runs)
            print(f"{name:20} {tool:21} {speeds} {megabytes:5.0f}  {notes}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--tools", nargs="+", help="only these contenders")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on all time limits")
    parser.add_argument("--core", type=int, default=0)
    parser.add_argument("--eryn-python", default=sys.executable)
    with tempfile.TemporaryDirectory() as temporary:
        main(parser.parse_args(), Path(temporary))
