"""Runs the examples in the docstrings, the README and the manual."""

import doctest
import inspect
import re

import dask.dataframe as dd
import numpy as np
import pytest

import semigee as sg
from semigee._base.capabilities import CONFLICTS
from tests.support import ROOT, allowing


def public_objects():
    for module in (sg, sg.cov, sg.families, sg.simulate):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
                continue
            yield name, value
            for member, function in inspect.getmembers(value) if inspect.isclass(value) else ():
                inherited = (module is sg.cov or name == "Comparison") and member not in vars(value)
                if inspect.isfunction(function) and not (member.startswith("_") or inherited):
                    yield f"{name}.{member}", function


PUBLIC = dict(public_objects())
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def run(text, name, namespace):
    test = doctest.DocTestParser().get_doctest(text, namespace, name, None, 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    result = doctest.DocTestRunner(optionflags=flags).run(test, clear_globs=False)
    assert result.attempted and not result.failed
    return test.globs


def python_blocks(page):
    return re.findall(
        r"^```(python|pycon)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


@pytest.fixture(scope="module")
def examples():
    """The names that the docstrings' examples share, as the reference page defines them."""
    namespace = {}
    exec(python_blocks(ROOT / "docs" / "reference.md")[0][1], namespace)
    assert namespace["np"] is np
    return namespace


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_give_their_parameters_and_an_example(name, examples):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    run(text, name, dict(examples))
    if inspect.isfunction(value) or "Parameters" in text:
        documented = " ".join(re.findall(r"^[\w, *]+$", text.partition("Parameters")[2], re.M))
        for parameter in inspect.signature(value).parameters.keys() - {"self", "link"}:
            assert re.search(rf"\b{parameter}\b", documented), parameter


@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p)], ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in python_blocks(page):
        if language == "python":
            exec(code, namespace)
        else:
            namespace = run(code, page.name, namespace)
    assert namespace


def feature_cells():
    text = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
    lines = re.findall(r"^\|.*", text.partition("## What works")[2].partition("##")[0], re.M)
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [
        (row[0].split("`")[1], name.strip("`"), cell)
        for row in rows
        for name, cell in zip(header[1:], row[1:])
    ]


@pytest.mark.parametrize(("feature", "estimator", "works"), feature_cells())
def test_the_table_of_what_works_with_what(feature, estimator, works):
    data, rng = sg.simulate.huang_zhang_zhou(80), np.random.default_rng(5)
    data = data.assign(z=rng.random(len(data)), w=1 + data.id % 3, pair=data.visit // 2)
    is_term = re.match(r"\w+\(", feature)
    options = {} if is_term else eval(f"dict({feature})")
    options |= {
        "firth": {"family": "binomial"},
        "estimate": {"cov": "ar1"},
        "se": {"n_boot": 20},
    }.get(feature.partition("=")[0], {})
    if "family" in options:
        data["y"] = np.digitize(data.y, [1] if options["family"] == "binomial" else [0, 1.5])
    if "dropout" in options:
        data = data[(data.visit < 2) | (data.id % 4 > 0)].assign(
            x1=lambda d: d.id % 5, t=lambda d: d.visit
        )
    right = f"x1 + {feature if is_term else 's(t)'}"
    options |= {"groups": "id", "time": "visit"}

    def estimates():
        if estimator == "gee_many":
            return sg.gee_many(f"~ {right}", data, ["y"], **options).estimate
        if estimator == "on Dask":
            return sg.gee(f"y ~ {right}", dd.from_pandas(data, 2), **options).estimates
        return getattr(sg, estimator)(f"y ~ {right}", data, **options).estimates

    with allowing(sg.SemigeeWarning):
        if works == "yes":
            assert np.isfinite(estimates()).all()
        else:
            assert works == "no"
            with pytest.raises((sg.OptionError, sg.UnsupportedError, sg.FormulaError)):
                estimates()


def test_the_manual_lists_the_conflicts():
    text = (
        (ROOT / "docs" / "limits.md").read_text(encoding="utf-8").partition("## Features that")[2]
    )
    rows = [f"| {', '.join(each.features)} | {', '.join(each.others)} |" for each in CONFLICTS]
    assert re.findall(r"^\|.*", text, re.M)[2:] == rows
