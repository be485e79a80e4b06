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
# the paper's recipe in NumPy, what does each option cost, and how far does it scale?
#
# **Reads** nothing. **Writes** `benchmark.json`, the figure `performance` and `performance.md`. **Takes**
# about five minutes at full size, and half a minute when quick.
#
# Times depend on the machine and on what else it is doing, so every comparison is a ratio within one run. The
# outputs stored here are of a quick run, where fixed costs hide the gains. Those of a full run are in
# [figures/performance.md](../figures/performance.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples, and only the plain commands; False is full size
models_at_once = 64  # how many models the kernel is given in one call
recipe_samples = 20  # random distances for each star in the NumPy recipe; the paper takes 20

# %%
import json

import numpy as np

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick)

# %% [markdown] tags=["compute"]
# ## Part 1: the measurements
#
# ### One likelihood
#
# Most of a Jeans fit's time goes into the likelihood of notebook 05, a sum over stars $i$ and trial distances
# $k$:
#
# $$
# \ln L = \sum_i \ln \sum_k w_{ik} \, \rho(r_{ik}) \, \mathcal{N}(\mathbf{y}_{ik} \mid 0, C_{ik}) + \ldots
# $$
#
# where $w_{ik}$ holds the distance's weight and the powers of $D$.
#
# The baseline is the paper's recipe in NumPy. It is written as a careful astronomer would write it: every
# array operation covers all the stars, and all that does not depend on the model is computed once. The
# *kernel*, our compiled loop over the stars, gains in four ways.
#
# 1. Five Gauss-Hermite nodes replace the 20 random distances.
# 2. The profiles are tabulated on a grid, and the stars are sorted by cell. Consecutive stars then share one
#    cubic polynomial, so no search for the spline's interval is needed.
# 3. One loop does the work without temporary arrays, on eight single-precision numbers at a time. Sums are
#    kept in double precision.
# 4. Many models are tried on each block of stars while it is in the processor's cache.
#
# We try both on models drawn from the posterior of one mock survey, since those are the ones that a fit
# meets.

# %%
from nimble_lib.estimators import Deconvolution, Settings
from nimble_lib.mocks import SphericalHalo, survey_mock
from nimble_lib.paper import LiteralRecipe
from nimble_lib.survey import DESI

halo = SphericalHalo()
rng = work.rng("benchmark")
stars = survey_mock(halo, 2_500 if quick else 25_000, rng)
recipe = LiteralRecipe(stars, DESI, rng, samples=recipe_samples)
problem = Deconvolution(stars, DESI, Settings("paper", (5, 80, 5)))
problem.find_map()
points = rng.multivariate_normal(problem.map_estimate, np.linalg.inv(problem.precision), models_at_once)

# %% [markdown]
# A first call compiles and fills the caches, so it is not timed. After it we keep the shortest of several
# calls: other work on the machine can only make a call slower. Each goes from parameters to $\ln L$, splines
# included, on one core.

# %%
import timeit


def shortest(call):
    call()
    return min(timeit.repeat(call, number=1, repeat=3 if quick else 20))


threads = problem.likelihood.threads
problem.likelihood.threads = 1
likelihood = {
    "NumPy recipe": shortest(lambda: recipe.log_likelihood(recipe.start)),
    "kernel": shortest(lambda: problem.log_posterior(points[:1])),
    f"kernel, {models_at_once} at once": shortest(lambda: problem.log_posterior(points)) / models_at_once,
}
problem.likelihood.threads = threads

# %% [markdown]
# ### Is it still the same likelihood?
#
# Speed is worthless if it changes the answer. With this project's corrections switched on, and the same five
# nodes, the NumPy code computes the same formula in double precision. Only differences of $\ln L$ matter to a
# fit, so the two must differ by a constant.

# %%
exact = LiteralRecipe(stars, DESI, rng, samples=5, jacobian=True, full_covariance=True, quadrature=True)
models = problem.model.halo(points[:16])
slow = [exact.log_likelihood(row) for row in exact.parameters_of(models, problem.model.grid)]
disagreement = np.ptp(problem.likelihood(models) - slow)

# %% [markdown]
# ### The price of one effective sample
#
# A faster likelihood is only part of the gain. The rest comes from evaluating it fewer times. The paper finds
# its best fit by Nelder-Mead, and samples with emcee's default move, whose steps are strongly correlated.
# Ours proposes from the posterior's own Gaussian, so that nearly every other model is an independent sample.
#
# The paper states no length of chain and no running time, so its row is an **estimate of our own**. We run
# its sampler on the fast kernel, count the likelihood evaluations, and multiply by the time that one
# evaluation takes in NumPy. The cost of one effective sample hardly depends on the length that we choose.

# %%
from nimble_lib.estimators import effective_samples
from nimble_lib.paper import sample_as_printed

_, chain, tried = sample_as_printed(problem.log_posterior, problem.start, 300 if quick else 3000, rng)
ours = problem.sample(rng)
prices = [*likelihood.values()]
samplers = {  # the models that one effective sample takes, and the seconds for each
    "the paper's recipe (estimated)": (tried / effective_samples(chain), prices[0]),
    "ours": (ours.evaluations / ours.effective_samples, prices[-1]),
}

# %% [markdown]
# ### Whole commands
#
# A user waits for more than the likelihood: for Python to start, and for the table, the search for
# substructure, the model checks and the figures. So a command is timed from its start to its exit, in a
# process of its own, while we watch its memory.

# %%
import subprocess
import sys
import time
from contextlib import suppress

import psutil


def run_python(*arguments):
    start = time.perf_counter()
    memory = 0
    with psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):  # it may end at any moment
                memory = max(memory, process.memory_info().rss)
            time.sleep(0.01)
    assert process.returncode == 0, f"This command failed: {arguments}"
    return {"seconds": time.perf_counter() - start, "GB": memory / 1e9}


# %% [markdown]
# Gaussian velocities would tell the default method, `df`, nothing. So its stars come from a galaxy in true
# equilibrium, seen by two surveys. The tables are HDF5 files, as a large catalogue would be. One small fit by
# each method comes first, so that no timed command has to compile.

# %%
import tempfile
from dataclasses import replace
from pathlib import Path

from astropy.table import Table

from nimble_lib import fit
from nimble_lib.mocks import lumpy_galaxy, smooth_galaxy

scratch = tempfile.TemporaryDirectory(dir=work.product("benchmark.json").parent, prefix=".benchmark-")
folder = Path(scratch.name)
galaxy = smooth_galaxy(work.rng("benchmark galaxy"))


def saved(name, catalogue):
    Table(vars(catalogue)).write(folder / f"{name}.h5", path="stars")
    return folder / f"{name}.h5"


def run_fit(*arguments):
    return run_python("-m", "nimble_lib", "fit", *arguments, "--out", folder / "out")


count = 1_000 if quick else 5_000
first, second = (saved(name, galaxy.observe(count, rng)) for name in ("first", "second"))
_ = fit(first), fit(stars.select(slice(500)), survey=DESI)

# %% [markdown]
# Each option is set against the plain command on the same table. To time the tables and the figures for a
# paper, we also run a fit that writes nothing but its overview. A joint fit is set against the sum of its two
# separate fits. One timing can be a fifth off, so a full run keeps the shortest of three.

# %%
bare = "import sys, nimble_lib; nimble_lib.fit(sys.argv[1]).plot().savefig(sys.argv[2])"
commands = {
    "df": lambda: run_fit(first),
    "df, writing only its overview": lambda: run_python("-c", bare, first, folder / "overview.png"),
    "direct": lambda: run_fit(first, "--survey", "desi"),
}
if not quick:
    commands["df --keep-clumps"] = lambda: run_fit(first, "--keep-clumps")
    commands["df --lmc none"] = lambda: run_fit(first, "--lmc", "none")
    lmc = replace(lumpy_galaxy(work.rng("benchmark LMC")).infall, host=galaxy.host)
    disturbed = replace(galaxy, infall=lmc)
    third = saved("third", disturbed.observe(count, rng))
    commands["df, on a galaxy with an LMC"] = lambda: run_fit(third)
    commands["df, on a galaxy with an LMC, --lmc none"] = lambda: run_fit(third, "--lmc", "none")
    commands["df --robustness"] = lambda: run_fit(first, "--robustness")
    commands["df, the second table"] = lambda: run_fit(second)
    commands["df, both tables"] = lambda: run_fit(first, second)
rounds = [{name: command() for name, command in commands.items()} for _ in range(1 if quick else 3)]
runs = {name: min((each[name] for each in rounds), key=lambda run: run["seconds"]) for name in commands}

# %% [markdown]
# ### More stars
#
# A likelihood's cost grows in step with the stars, but two other costs stop growing at 100,000. The search
# for substructure examines at most 100,000 stars, and each remaining star takes the label of its nearest
# searched neighbour in phase space. And the posterior of `direct` is by then so nearly Gaussian that it needs
# no chain. The large table of `df` is from the galaxy with an LMC, which is its costliest case.

# %%
scaling = {method: [runs[method] | {"stars": count}] for method in ("df", "direct")}
for method, size in () if quick else (("df", 10**5), ("direct", 10**5), ("direct", 10**6)):
    large = disturbed.observe(size, rng) if method == "df" else survey_mock(halo, size, rng)
    options = ("--survey", "desi") if method == "direct" else ()
    scaling[method].append(run_fit(saved(f"{method}{size}", large), *options) | {"stars": size})
scratch.cleanup()

# %%
import os
import platform

machine = (
    f"{os.cpu_count()} {platform.machine()} cores, {platform.system()}, Python {platform.python_version()}"
)
measured = {"machine": machine, "stars": len(stars), "disagreement": disagreement}
measured |= {"likelihood": likelihood, "samplers": samplers, "runs": runs, "scaling": scaling}
work.product("benchmark.json").write_text(json.dumps(measured, indent=1), encoding="utf-8")
print("The timings are saved.")

# %% [markdown] tags=["gather"]
# ## Part 2: the results
#
# The left panel shows the time for one likelihood evaluation. A call with a single model bears the whole
# overhead of the splines and of Python, which is why the sampler passes many models to the kernel at once.
# The other panels follow whole commands. For a few thousand stars, much of their time is that of starting
# Python and drawing.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import use_style

measured = json.loads((work.data / "benchmark.json").read_text(encoding="utf-8"))
likelihood = measured["likelihood"]
runs = measured["runs"]
scaling = measured["scaling"]

use_style()
figure, (bars, seconds, memory) = plt.subplots(1, 3, figsize=(12.5, 3.6))
milliseconds = 1000 * np.array([*likelihood.values()])
bars.bar_label(bars.barh([*likelihood], milliseconds, color=["C1", "C0", "C0"]), fmt="%.2g", padding=3)
bars.set(xscale="log", xlim=(min(milliseconds) / 3, 3 * max(milliseconds)), ylim=(2.6, -0.6))
bars.set(xlabel="time [ms]", title=f"One likelihood of {measured['stars']:,} stars")
for (method, sizes), style in zip(scaling.items(), ("C3^-", "C0o-"), strict=True):
    for axes, key in ((seconds, "seconds"), (memory, "GB")):
        axes.semilogx([run["stars"] for run in sizes], [run[key] for run in sizes], style, label=method)
seconds.set(xlabel="stars", xlim=(500, 2e6), ylabel="time [s]", title="A whole fit, from start to exit")
memory.set(xlabel="stars", xlim=(500, 2e6), ylabel="peak memory [GB]", title="Its memory")
for axes in (seconds, memory):
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
seconds.legend()
work.figure(figure, "performance", origin=f"mocks in equilibrium, on {measured['machine']}")
plt.show()

# %% [markdown]
# ### What each option costs
#
# A ratio carries over to another machine far better than a time does. The exception is `--robustness`, which
# uses every core, and so gains from more of them.

# %%
spent = {name: run["seconds"] for name, run in runs.items()}
plain = spent["df"]
ratios = {"figures and tables, against a fit without them": plain / spent["df, writing only its overview"]}
if not quick:
    with_lmc = "df, on a galaxy with an LMC"
    ratios |= {
        "the search for substructure, against a fit without it": plain / spent["df --keep-clumps"],
        "looking for an LMC that is not there, against `--lmc none`": plain / spent["df --lmc none"],
        "correcting for an LMC, against `--lmc none`": spent[with_lmc] / spent[f"{with_lmc}, --lmc none"],
        "`--robustness`, against a plain fit": spent["df --robustness"] / plain,
        "a joint fit, against its two fits": spent["df, both tables"]
        / (plain + spent["df, the second table"]),
    }

# %% [markdown]
# The report holds those ratios, and every measurement behind them.

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report

slowest = likelihood["NumPy recipe"]
usual = scaling["df"][0]["stars"]
runs |= {f"{method}, {run['stars']:,} stars": run for method, sizes in scaling.items() for run in sizes[1:]}
tables = {
    ("the cost of", "ratio of times"): [(name, f"{ratio:.2f}") for name, ratio in ratios.items()],
    (f"command, on {usual:,} stars unless stated", "time [s]", "peak memory [GB]"): [
        (name, f"{run['seconds']:.1f}", f"{run['GB']:.2f}") for name, run in runs.items()
    ],
    (f"Jeans likelihood of {measured['stars']:,} stars, on one core", "time [ms]", "speed-up"): [
        (name, f"{1000 * each:.3g}", f"{slowest / each:.0f}") for name, each in likelihood.items()
    ],
    ("one effective sample", "models tried", "time [s]"): [
        (name, f"{tried:.0f}", f"{tried * price:.2g}")
        for name, (tried, price) in measured["samplers"].items()
    ],
}
report = f"Measured in one run, on {measured['machine']}. Commands are timed from start to exit.\n\n"
report += "\n\n".join(markdown_table(header, rows) for header, rows in tables.items())
write_report(work.figures / "performance.md", "Performance", report, "10", quick)
Markdown(report)

# %% [markdown]
# ### The check
#
# The compiled likelihood must agree with the NumPy one. A difference of 0.01 in $\ln L$ is a fiftieth of the
# change caused by moving a parameter by one standard deviation, so it could not affect a fit. No check
# depends on a time, because a busy machine would fail it.

# %%
assert measured["disagreement"] < 0.01, "The Jeans kernel and its NumPy formula disagree."
print("The kernel agrees with its NumPy formula to better than 0.01 in ln L.")

# %% [markdown]
# ## Things to try
#
# - Set `models_at_once = 4`. How much of the kernel's gain comes from sharing Python's overhead?
# - Set `recipe_samples = 5`. The recipe then does the kernel's arithmetic, and what is left of the ratio is
#   due to compiling.
# - Set `quick = False`, and compare the ratios on your own machine with those in the report.
