# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 10 Performance
#
# A fit that takes seconds lets you try ten selections, or a thousand mocks. How much faster is this one than
# the paper's recipe in NumPy, where does the speed come from, and how far does it scale?
#
# **Reads** nothing. **Writes** `benchmark.json`, the figure `performance` and `performance.md`. **Takes**
# four or five minutes at full size, and half a minute when quick.
#
# Times depend on the machine and on what else it is doing, so every comparison is a ratio within one run. The
# outputs stored here are of a quick run, where fixed costs hide the gains. Those of a full run are in
# [figures/performance.md](../figures/performance.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size

# %%
import json

import numpy as np

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick)

# %% [markdown] tags=["compute"]
# ## Part 1: the measurements
#
# ### How things are timed
#
# Calls that are compared are timed in turn, round after round, so that they meet the same load. A command is
# timed as a user would time it, from its start to its exit. That includes loading Python, reading the table,
# the model checks and the picture.

# %%
import os
import platform
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil


def median_times(calls, least=0.1):
    """Seconds for one of each call. In each round a call is repeated until `least` seconds have passed."""
    times = {name: [] for name in calls}
    for call in calls.values():
        call()  # which compiles, and fills the caches
    for _ in range(1 if quick else 7):
        for name, call in calls.items():
            start, count = time.perf_counter(), 0
            while (spent := time.perf_counter() - start) < least:
                call()
                count += 1
            times[name].append(spent / count)
    return {name: np.median(each) for name, each in times.items()}


def run_command(*arguments, environment=None):
    """The seconds from start to exit of `python -m nimble_lib`, and its peak resident memory in bytes."""
    command = [sys.executable, "-m", "nimble_lib", *map(str, arguments)]
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        start, memory = time.perf_counter(), 0
        with psutil.Popen(command, env=os.environ | (environment or {}), stdout=log, stderr=log) as process:
            while process.poll() is None:
                with suppress(psutil.Error):  # it may end at any moment
                    memory = max(memory, process.memory_info().rss)
                time.sleep(0.01)
        seconds = time.perf_counter() - start
        log.seek(0)
        assert process.returncode == 0, log.read()
    return {"seconds": seconds, "memory": memory}


processor = platform.processor() or platform.machine()
with suppress(OSError, IndexError):
    processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip(" \t:")
machine = f"{processor}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"

# %% [markdown]
# ### One likelihood
#
# Nearly all of a fit's time goes into the likelihood of notebook 05, a sum over stars $i$ and trial distances
# $k$:
#
# $$
# \ln L = \sum_i \ln \sum_k w_{ik} \, \rho(r_{ik}) \, \mathcal{N}(\mathbf{y}_{ik} \mid 0, C_{ik}) + \ldots
# $$
#
# where $w_{ik}$ holds the distance's weight and the powers of $D$.
#
# The baseline is the paper's recipe, with 20 random distances, in NumPy. It is written as a careful
# astronomer would write it: every array operation covers all the stars, and all that does not depend on the
# model is computed once. The *kernel*, our compiled loop over the stars, gains in four ways.
#
# 1. Five Gauss-Hermite nodes replace the 20 random distances.
# 2. The profiles are tabulated on a grid, and the stars are sorted by cell. A run of stars then shares one
#    cubic, and no spline is searched.
# 3. One loop does the work without temporary arrays, on eight single-precision numbers at a time. Sums are
#    kept in double precision.
# 4. Many models are tried on each block of stars while it is in the processor's cache.

# %%
from nimble_lib.estimators import Deconvolution, Likelihood, Settings
from nimble_lib.paper import CORRECTED, LiteralRecipe
from nimble_lib.mocks import SphericalHalo, survey_mock
from nimble_lib.survey import DESI

halo, rng = SphericalHalo(), work.rng("benchmark")
stars = survey_mock(halo, 2_500 if quick else 25_000, rng)
recipe = LiteralRecipe(stars, DESI, rng)
problem = Deconvolution(stars, DESI, Settings("paper", (5, 80, 5)))
problem.find_map()
points = rng.multivariate_normal(problem.map_estimate, np.linalg.inv(problem.precision), 64)
one_core, every_core = Likelihood(stars, DESI, problem.settings, threads=1), problem.likelihood

calls = {  # each goes from parameters to ln L, splines included
    "NumPy recipe": lambda: recipe.log_likelihood(recipe.start),
    "kernel, one core": lambda: one_core(problem.model.halo(points[:1])),
    "kernel, every core": lambda: every_core(problem.model.halo(points[:1])),
    "kernel, 64 models at once, one core": lambda: one_core(problem.model.halo(points)),
    "kernel, 64 models at once, every core": lambda: every_core(problem.model.halo(points)),
}
times = {name: each / (64 if "64" in name else 1) for name, each in median_times(calls).items()}
measured = {"machine": machine, "stars": len(stars), "likelihood": times}

# %% [markdown]
# ### Is it still the same likelihood?
#
# Speed is worthless if it changes the answer. With this project's corrections switched on, and the same five
# nodes, the NumPy code computes the same formula in double precision. Only differences of $\ln L$ matter to a
# fit, so the two must differ by a constant over models drawn from the posterior.

# %%
exact = LiteralRecipe(stars, DESI, rng, **CORRECTED | {"samples": 5})
models, grid = problem.model.halo(points[:16]), problem.model.grid
differences = every_core(models) - [exact.log_likelihood(row) for row in exact.parameters_of(models, grid)]

measured["disagreement"] = np.ptp(differences)

# %% [markdown]
# ### How near is the machine's limit?
#
# For each star and node, the kernel reads 11 single-precision numbers and an index, and does about 100
# additions and multiplications: 20 for the three cubics, 55 for the Gaussian and 25 for the exponential. We
# measure the fastest arithmetic that one core can do, by multiplying matrices, and its fastest reading of
# main memory. Each sets a least time for the likelihood. The count leaves out a division, a square root and
# the scattered sum over each star's nodes, so the first limit cannot be reached.

# %%
from threadpoolctl import threadpool_limits

square, long = np.ones((1000, 1000), np.float32), np.ones(40_000_000, np.float32)
with threadpool_limits(1):
    best = median_times({"multiply": lambda: square @ square, "read": lambda: long @ long})
flops, bandwidth, pairs = 2 * len(square) ** 3 / best["multiply"], long.nbytes / best["read"], 5 * len(stars)
measured["limits"] = {
    "arithmetic": (f"{flops / 1e9:.0f} GFLOP/s", 100 * pairs / flops),
    "memory, for one model": (f"{bandwidth / 1e9:.0f} GB/s", 46 * pairs / bandwidth),
    "memory, for 64 at once": (f"{bandwidth / 1e9:.0f} GB/s", 46 * pairs / bandwidth / 64),
}

# %% [markdown]
# ### The distribution function's likelihood
#
# The method `df` of notebook 14 has a compiled likelihood too, which also returns its gradient. Its NumPy
# version sums over the same points of phase space. Both run on one core. Gaussian velocities would tell this
# method nothing, so its stars come from a galaxy in true equilibrium.

# %%
from nimble_lib.mocks import smooth_galaxy
from nimble_lib.paper import df_problem, numpy_df_likelihood

galaxy = smooth_galaxy(work.rng("benchmark galaxy"))
orbiting = galaxy.observe(2_500 if quick else 5_000, work.rng("benchmark orbits"))
likelihood, start = df_problem(orbiting)
trial = start + rng.normal(0, 0.05, len(start))  # so that no term is zero
calls = {"NumPy": lambda: numpy_df_likelihood(likelihood, trial), "kernel": lambda: likelihood(trial)}
with threadpool_limits(1):
    measured |= {"df_stars": len(orbiting), "df_likelihood": median_times(calls)}
slow, fast = (np.hstack(call()) for call in calls.values())
measured["df_disagreement"] = np.abs(fast - slow).max()

# %% [markdown]
# ### Whole fits
#
# The default fit looks for satellites and streams, and `--keep-clumps` does not, so their difference is what
# the search costs. Both widen the band by the scatter between patches of sky, which takes a small matrix
# product. Then come `df` and `direct` on one table, and `combine`. Fits that are compared run in turn, and we
# keep the median.

# %%
import nimble_lib
from nimble_lib.tables import write_catalogue, write_particles

scratch = tempfile.TemporaryDirectory(dir=work.product("benchmark.json").parent, prefix=".benchmark-")
folder = Path(scratch.name)
write_catalogue(stars, folder / "stars.csv", DESI)
write_catalogue(orbiting, folder / "orbiting.csv", DESI)
nimble_lib.fit(stars.select(slice(500)), survey=DESI)  # so that no timed command has to compile


def timed_fits(table, variants, repeats=1, environment=None):
    runs = {name: [] for name in variants}
    for _ in range(1 if quick else repeats):
        for name, options in variants.items():
            out = folder / Path(table).stem
            command = "fit", folder / table, "--survey", "desi", "--out", out, *options
            run = run_command(*command, environment=environment)
            chain = nimble_lib.load(out).diagnostics
            runs[name].append(run | {key: chain.get(key) for key in ("evaluations", "effective_samples")})
    return {name: sorted(each, key=lambda run: run["seconds"])[len(each) // 2] for name, each in runs.items()}


fits = timed_fits("stars.csv", {"`fit`": [], "`fit --keep-clumps`": ["--keep-clumps"]}, repeats=3)
if not quick:
    fits |= timed_fits("stars.csv", {"`fit`, on one core": []}, environment={"NUMBA_NUM_THREADS": "1"})
    fits |= timed_fits("stars.csv", {"`fit --method paper`": ["--method", "paper"]})
measured["fits"] = fits
measured["methods"] = timed_fits("orbiting.csv", {"direct": [], "df": ["--method", "df"]}, repeats=3)
joining = folder / "orbiting", "--rotation-curve", "eilers2019", "--out", folder / "joint"
measured["combine"] = run_command("combine", *joining)["seconds"]

# %% [markdown]
# ### Starting up
#
# A small fit spends most of its time loading libraries and drawing. The first after an install also compiles
# the kernels that it needs, and keeps them. An empty folder for Numba's cache shows what that costs.

# %%
write_particles(halo.sample(1000, rng), folder / "particles.csv")
small = "fit", folder / "particles.csv", "--out", folder / "particles"
smallest = min((run_command(*small) for _ in range(1 if quick else 3)), key=lambda run: run["seconds"])
start_up = {"`--help`": run_command("--help"), "`fit` of 1,000 error-free stars": smallest}
if not quick:
    empty = {"NUMBA_CACHE_DIR": str(folder / "cache_error_free")}
    start_up["the same, for the first time"] = run_command(*small, environment=empty)
    for method, run in measured["methods"].items():
        name, empty = f"`{method}` on {len(orbiting):,} stars", {"NUMBA_CACHE_DIR": str(folder / method)}
        first = {f"{name}, for the first time": ["--method", method]}
        start_up |= {name: run} | timed_fits("orbiting.csv", first, environment=empty)
measured["start_up"] = {name: run["seconds"] for name, run in start_up.items()}

# %% [markdown]
# ### The paper's recipe from end to end
#
# The paper finds the peak by Nelder-Mead, and samples with emcee. It states no length of chain and no running
# time, so what follows is an **estimate of our own**, and not the paper's figure. We choose the number of
# steps, and the time is nearly in proportion to it. The optimiser and emcee's default move are run on the
# fast kernel, which counts the models that they try, and each model is charged at the NumPy price above.

# %%
from nimble_lib.estimators import effective_samples
from nimble_lib.paper import sample_as_printed

measured["steps"] = steps = 300 if quick else 3000
_, chain, evaluations = sample_as_printed(problem.log_posterior, problem.start, steps, rng)
fits[f"NumPy recipe, for our choice of {steps:,} steps (estimated)"] = {
    "seconds": evaluations * times["NumPy recipe"],
    "evaluations": evaluations,
    "effective_samples": effective_samples(chain),
}

# %% [markdown]
# ### More stars
#
# The kernel's cost grows in step with the stars, and the number of models that a fit tries does not grow at
# all. An error-free fit passes over its particles once, to sum them in narrow bins. Every fit here searches
# for clumps, which is most of the time of a large error-free one. The further tables are HDF5 files, as a
# large catalogue would be.

# %%
from astropy.table import Table

from nimble_lib.tables import catalogue_columns


def timed_size(kind, count):
    if kind == "error-free":
        particles = halo.sample(count, rng)
        six = [*particles.position.T, *particles.velocity.T]
        table, options = Table(six, names=("x", "y", "z", "vx", "vy", "vz")), ()
    else:
        seen = galaxy.observe(count, rng) if kind == "df" else survey_mock(halo, count, rng)
        table = Table({name: values for name, (values, _) in catalogue_columns(seen, DESI).items()})
        options = "--survey", "desi", "--method", kind
    table.write(folder / "table.h5", path="stars", overwrite=True)
    return {"stars": count} | run_command("fit", folder / "table.h5", "--out", folder / "table", *options)


scaling = {
    "direct": [{"stars": len(stars)} | fits["`fit`"]],
    "df": [{"stars": len(orbiting)} | measured["methods"]["df"]],
    "error-free": [{"stars": 1000} | smallest],
}
further = {"direct": (10**3, 10**6), "df": (10**5,), "error-free": (10**5,)}
for kind, counts in () if quick else further.items():
    scaling[kind] += [timed_size(kind, count) for count in counts]
measured["scaling"] = {kind: sorted(runs, key=lambda run: run["stars"]) for kind, runs in scaling.items()}

# %%
from nimble_lib.core import replacing

scratch.cleanup()
with replacing(work.product("benchmark.json")) as temporary:
    temporary.write_text(json.dumps(measured, indent=1), encoding="utf-8")

# %% [markdown] tags=["gather"]
# ## Part 2: the results
#
# Below about 10,000 stars, most of the time is that of starting Python and drawing the picture.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import use_style

measured = json.loads((work.data / "benchmark.json").read_text(encoding="utf-8"))
times, fits, scaling = measured["likelihood"], measured["fits"], measured["scaling"]

use_style()
figure, (bars, seconds, memory) = plt.subplots(1, 3, figsize=(12.5, 3.8))
names = [name.replace("once, ", "once,\n") for name in times]
milliseconds = 1000 * np.array([*times.values()])
bars.bar_label(bars.barh(names, milliseconds, color=["C1"] + ["C0"] * 4), fmt="%.2g", padding=3)
bars.set(xscale="log", xlim=(min(milliseconds) / 3, 3 * max(milliseconds)), xlabel="time [ms]")
bars.set_title(f"One likelihood of {measured['stars']:,} stars")
bars.tick_params(axis="y", which="both", length=0)
bars.invert_yaxis()
for (kind, runs), style in zip(scaling.items(), ("C0o-", "C3^-", "C2s-"), strict=True):
    counts = [run["stars"] for run in runs]
    seconds.loglog(counts, [run["seconds"] for run in runs], style, label=kind)
    memory.semilogx(counts, [run["memory"] / 1e9 for run in runs], style)
seconds.set(xlabel="stars", ylabel="time [s]", title="A whole fit, from start to exit", xlim=(500, 2e6))
seconds.set_ylim(min(0.5, seconds.get_ylim()[0]), max(200, seconds.get_ylim()[1]))
seconds.legend(loc="upper left")
memory.set(xlabel="stars", ylabel="peak memory [GB]", title="Its memory", xlim=(500, 2e6))
memory.set_ylim(0, max(1, memory.get_ylim()[1]))
work.figure(figure, "performance", origin=f"mocks in equilibrium, on {measured['machine']}")
plt.show()

# %% [markdown]
# The fair measure of a sampler is the time for each effective sample, which hardly depends on the length of
# the chain. It multiplies two gains: a cheaper likelihood, and proposals that need far fewer models. The
# goals are set for a full run on an idle machine with two cores.

# %%
from nimble_lib.paper import markdown_table, write_report


def duration(seconds):
    for least, size, unit in ((3600, 3600, "h"), (120, 60, "min"), (0.1, 1, "s")):
        if seconds >= least:
            return f"{seconds / size:.3g} {unit}"
    return f"{1000 * seconds:.3g} ms"


def speed_ups(title, times):
    slowest = next(iter(times.values()))
    rows = [(name, duration(each), f"{slowest / each:.0f}") for name, each in times.items()]
    return markdown_table((title, "time", "speed-up"), rows)


price, batched = times["NumPy recipe"], times["kernel, 64 models at once, one core"]
rows = []
for name, run in fits.items():
    spent, samples = run["seconds"], run["effective_samples"]
    numbers = (f"{number:,.0f}" for number in (spent / price, run["evaluations"], samples))
    rows.append((name, duration(spent), *numbers, duration(spent / samples)))
header = "time", "in NumPy likelihoods", "models tried", "effective samples", "time for each"
whole_fits = markdown_table((f"a fit of {measured['stars']:,} stars", *header), rows)

sized = {(kind, run["stars"]): run for kind, runs in scaling.items() for run in runs}
rows = [
    (kind, f"{count:,}", duration(run["seconds"]), f"{run['memory'] / 1e9:.2f} GB")
    for (kind, count), run in sized.items()
]
sizes = markdown_table(("fit", "stars", "time", "peak memory"), rows)

rows = [(name, rate, duration(t), f"{t / batched:.0%}") for name, (rate, t) in measured["limits"].items()]
limits = markdown_table(("limit of one core", "rate", "least time for a likelihood", "of the kernel's"), rows)

starts = markdown_table(("command", "time"), [(k, duration(t)) for k, t in measured["start_up"].items()])

direct, df = (measured["methods"][name]["seconds"] for name in ("direct", "df"))
search, orbiting = fits["`fit`"]["seconds"] / fits["`fit --keep-clumps`"]["seconds"], measured["df_stars"]
goals = [  # each with its measurement, its limit and their unit
    (f"`df` over `direct`, on one table of {orbiting:,} stars", df / direct, 2, "times"),
    (f"`fit` over `fit --keep-clumps`, on {measured['stars']:,} stars", search, 1.25, "times"),
]
if not quick:
    goals += [
        ("`direct` on a million stars, clumps removed", sized["direct", 10**6]["seconds"], 120, "s"),
        ("`df` on 100,000 stars", sized["df", 10**5]["seconds"], 120, "s"),
        ("and its memory", sized["df", 10**5]["memory"] / 1e9, 2, "GB"),
    ]
rows = [
    (goal, f"{limit} {unit}", f"{value:.3g} {unit}", "met" if value <= limit else "**missed**")
    for goal, value, limit, unit in goals
]
verdicts = markdown_table(("goal", "at most", "measured", "verdict"), rows)

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

report = f"""Measured in one run, on {measured["machine"]}.

{verdicts}

## One likelihood

{speed_ups(f"the Jeans likelihood of {measured['stars']:,} stars", times)}

Over 16 models of the posterior, the kernel's ln L is within {measured["disagreement"]:.1g} of the NumPy \
formula's, apart from a constant. A sampler gives the kernel many models at once; a single model also pays \
for its splines and for Python's overhead alone. The machine's limits are set against 64 at once.

{limits}

{speed_ups(f"the `df` likelihood of {orbiting:,} stars", measured["df_likelihood"])}

Both give ln L and its gradient, on one core, and differ in them by at most {measured["df_disagreement"]:.1g}.

## Whole commands

{whole_fits}

`fit` is timed from start to exit, so it costs more than its models at the kernel's price: it also starts \
Python, reads the table, finds the peak, checks the model and draws. A NumPy likelihood has one price \
throughout, the {duration(price)} above.

The last row was not run in NumPy: it is a count of models, found on the fast kernel, at that price. The \
paper states no length of chain and no running time. The {measured["steps"]:,} steps are our own choice, \
and the time is nearly in proportion to them, so compare the last column.

On one table of {orbiting:,} stars, `direct` takes {duration(direct)} and `df` {duration(df)}. `combine` \
joins that result and a rotation curve in {duration(measured["combine"])}.

## Starting up

{starts}

A first fit compiles the kernels that it needs. Later ones find them in Numba's cache.

## More stars

{sizes}"""
write_report(work.figures / "performance.md", "Performance", report, "10", quick)
Markdown(report)

# %% [markdown]
# ### The check
#
# Each fast likelihood must be the slow one. No check depends on a time, because a busy machine would fail it:
# a goal that is missed is marked in the table.

# %%
assert measured["disagreement"] < 0.01, "The Jeans kernel and its NumPy formula disagree."
assert measured["df_disagreement"] < 0.01, "The kernel of df and its NumPy formula disagree."
print("Both kernels agree with their NumPy formulas to better than 0.01 in ln L.")
