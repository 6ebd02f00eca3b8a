"""Each limit of docs/limits.md refuses a request that is just over it, with little memory."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or "LD_PRELOAD" in os.environ, reason="needs Linux, and no sanitizer"
)

SCRIPT = """
import json, os, resource, sys, warnings
import numpy as np, semigee as sg
warnings.simplefilter("ignore")

def frame(n, m, k=2):
    ids, t = np.divmod(np.arange(n * m), m)
    x, y, z = np.random.default_rng(0).random((3, n * m))
    return dict(id=ids, t=t, x=x, y=y, z=z, row=np.arange(n * m) % k, arm=ids % k)

def gee(formula, *shape, fit=sg.gee, **options):
    return fit(formula, frame(*shape), groups="id", threads=1, **options)

def grid(count):
    return np.linspace(0.1, 0.9, count)

gee("y ~ ps(x)", 20, 4).marginal_means("x").tidy()
used = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
found = {}
for call in json.load(sys.stdin):
    try:
        eval(call)
        found[call] = "not refused"
    except Exception as error:
        found[call] = f"{type(error).__name__}: {error}"
print(json.dumps(found))
"""
MIXTURE = "cov=sg.cov.Mixture(['ar1', 'exchangeable'])"
REML = "time='t', estimate='reml', cov='ar1'"
# By the start of the limit's row in the manual.
CALLS = {
    "Columns of a model": "gee('y ~ C(row)', 3000, 4, 4001, cov='exchangeable')",
    "Knots of a smooth": "gee('y ~ s(x, knots=501)', 500, 4)",
    "`max_knots`": "gee('y ~ s(x, max_knots=101)', 500, 4)",
    "Rows in a cluster": f"gee('y ~ x', 2, 3001, {MIXTURE})",
    "Pairs of rows in all": f"gee('y ~ x', 41, 1000, time='z', {MIXTURE})",
    "Pairs of rows times": "gee('y ~ x', 820, 50, fit=sg.mean_covariance, time='t', "
    "autoregressive='bs(lag, df=100)')",
    "Cells of a model matrix": "gee('y ~ C(row)', 25_100, 4, 1000).model_matrix()",
    "The same under": "gee('y ~ C(row)', 1010, 100, 500, time='z', estimate='reml', cov='ar1')",
    "Rows times squared categories": "gee('row ~ x', 14_000, 4, 30, family='ordinal')",
    "Cells of a likelihood": f"gee('y ~ C(arm)', 520, 40, 260, variance='visit', {REML})",
    "Folds times": "gee('y ~ ps(x, knots=200)', 2000, 4, folds=1210, progress=False)",
    "Refits times": "gee('y ~ C(row)', 500, 4, 101, se='bootstrap', n_boot=10**6).bse",
    "Categories": "gee('row ~ x', 500, 4, 31, family='multinomial')",
    "Visits": "gee('y ~ x', 100, 41, time='t', variance='visit')",
    "Levels of `cov_by`": "gee('y ~ x', 1000, 4, 51, cov='exchangeable', cov_by='arm')",
    "Periods in": "gee('y ~ x', 10, 201, time='t', cov=sg.cov.Block('row'))",
    "Rows of a table": "gee('y ~ x', 50, 4).marginal_means('x', at={'x': grid(64)})"
    ".contrast('x', pairs=True)",
    "Points of a reference": "gee('y ~ te(x, z)', 200, 4)"
    ".smooth(at={'x': grid(448), 'z': grid(448)})",
    "Distinct times": "gee('y ~ x', 3, 501, time='t', cov='unstructured')",
    "Covariance parameters": "gee('y ~ x', 50, 72, time='t', cov='stationary', estimate='mgv')",
    "Curves of a kernel": "gee('y ~ s(z, by=C(arm))', 510, 4, 51, fit=sg.profile_wls)",
    "Nodes of": "sg.solve_fredholm(np.minimum, np.sin, nodes=5001)",
}
MANUAL = Path(__file__).parents[2] / "docs" / "limits.md"
LIMITS = dict(re.findall(r"^\| (.+) \| ([\d,]+) \|$", MANUAL.read_text(encoding="utf-8"), re.M))


@pytest.fixture(scope="module")
def answers():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}
    calls = json.dumps(list(CALLS.values()))
    command = [sys.executable, "-c", SCRIPT]
    return json.loads(subprocess.check_output(command, input=calls, text=True, env=environment))


def test_every_limit_in_the_manual_refuses_just_over_its_value(answers):
    wrong = {}
    assert len(LIMITS) == len(CALLS)
    for what, limit in LIMITS.items():
        (call,) = (call for start, call in CALLS.items() if what.startswith(start))
        size = re.match(rf"LimitError: .*: ([\d,]+) is above the limit of {limit}\.", answers[call])
        if not (size and int(size[1].replace(",", "")) < 1.1 * int(limit.replace(",", ""))):
            wrong[what] = answers[call]
    assert not wrong, json.dumps(wrong, indent=1)
