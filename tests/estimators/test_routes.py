"""Every route to a fit gives the same estimates, errors and outcome."""

import itertools
import pickle
import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semigee as sg
from bench import pairs
from semigee._base.capabilities import CONFLICTS
from semigee._data.clustered.distributed import DaskDataset
from semigee._estimators.batch.fitting import BatchFitter
from semigee._storage.old_modules import OLD_NAMES
from tests.support import allowing, calls_of, panel, warnings_of

RESPONSES = {"gaussian": "y", "binomial": "event", "poisson": "count", "negative_binomial": "count"}
TERMS = [
    "t",
    "s(t, knots=2)",
    "ps(t)",
    "s(t)",
    "ps(t, by=two)",
    "te(t, z)",
    "ps(t) + ps(t, period=0.5)",
]


def study(seed):
    data, rng = panel(150, seed), np.random.default_rng(seed)
    frailty = rng.gamma(3, 1 / 3, len(data))
    return data.assign(
        event=1.0 * (data.y > 0.8),
        count=rng.poisson(np.exp(0.5 + data.y / 3) * frailty),
        two=np.where(data.id % 2, "u", "v"),
    )


def numbers(fit):
    return fit.tidy().loc["x", ["estimate", "se"]].to_numpy(float)


requests = st.fixed_dictionaries(
    {
        "family": st.sampled_from(list(RESPONSES)),
        "cov": st.sampled_from(["independence", "exchangeable", "ar1"]),
        "se": st.sampled_from(["robust", "model", "kc", "md", "morel"]),
    }
)
weights = st.sampled_from([{}, {"weights": "w"}, {"sampling_weights": "w"}])


def is_for_the_core(term, options):
    chooses = term in TERMS[4:] or (term in TERMS[2:4] and "sampling_weights" in options)
    corrects = options["se"] in ("kc", "md") and "sampling_weights" in options
    return not (chooses or corrects or options["se"] == "morel")


@settings(max_examples=40)
@given(st.integers(0, 999), st.sampled_from(TERMS), requests, weights)
def test_single_batch_and_stored_fits_agree(seed, term, options, weighting):
    options = options | weighting | {"groups": "id", "time": "visit"}
    assume(not (options["se"] == "model" and "sampling_weights" in options))
    data, response, right = study(seed), RESPONSES[options["family"]], f"x + two + {term}"
    with allowing(sg.BoundaryWarning), calls_of(BatchFitter, "_one_by_one") as alone:
        fit = sg.gee(f"{response} ~ {right}", data, **options)
        batch = sg.gee_many(f"~ {right}", data, [response], tests=True, **options)
        # Other ids, another order of the rows, and the other reference level.
        changed = data.assign(id=-data.id, two=data.two.map({"u": "w", "v": "v"})).sample(
            frac=1, random_state=seed
        )
        other = sg.gee(f"{response} ~ {right}", changed, **options)
    has_plain_tests = term == "t" or "sampling_weights" not in options
    assert len(alone) == (not (is_for_the_core(term, options) and has_plain_tests))
    assert fit.converged and set(batch.status) == {"converged"}
    own, tests = batch[batch.estimate.notna()], batch[batch.estimate.isna()]
    assert_allclose(own[["estimate", "se", "df"]], fit.tidy()[["estimate", "se", "df"]], rtol=1e-5)
    assert list(tests.term) == list(fit.anova().index)
    assert_allclose(
        tests[["statistic", "pvalue"]], fit.anova()[["statistic", "pvalue"]], rtol=1e-4, atol=1e-12
    )
    assert_allclose(numbers(other), numbers(fit), rtol=1e-3)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from(TERMS[:3]), requests, weights)
def test_dask_agrees(seed, term, options, weighting):
    options = options | weighting | {"groups": "id", "time": "visit"}
    assume(not (options["se"] == "model" and "sampling_weights" in options))
    data, formula = study(seed), f"{RESPONSES[options['family']]} ~ x + {term}"
    with allowing(sg.BoundaryWarning):
        fit, remote = (sg.gee(formula, each, **options) for each in (data, dd.from_pandas(data, 2)))
    assert isinstance(remote._model.data, DaskDataset) and remote.converged
    assert_allclose(numbers(remote), numbers(fit), rtol=1e-5)


@given(st.integers(0, 999), requests)
def test_the_shortcut_agrees_or_declines(seed, options):
    data = study(seed)
    response = RESPONSES[options["family"]]
    smooth = sg.Smooth(data.t.to_numpy(), knots=2)
    with allowing(sg.BoundaryWarning):
        quick = sg.Design(data[["x"]].to_numpy(), data.id.to_numpy(), [smooth]).fit(
            data[response].to_numpy(), **options
        )
        formula = f"{response} ~ x + s(t, knots=2)"
        fit = sg.gee(formula, data, groups="id", keep_data=False, **options)
    knows = (
        options["se"] == "robust"
        and options["cov"] != "ar1"
        and options["family"] != "negative_binomial"
    )
    assert ("_model" not in vars(quick)) == knows
    assert_allclose(
        [quick.estimates, quick.standard_errors], [fit.estimates, fit.standard_errors], rtol=1e-6
    )


@pytest.mark.parametrize("case", pairs.CASES)
@settings(max_examples=2)
@given(st.integers(0, 999))
def test_pairs_of_features_do_not_depend_on_order_ids_or_reference(case, seed):
    response, _, options = pairs.CASES[case]
    data = pairs.study(np.random.default_rng(seed), 200)
    if "dropout" in options:
        data = data[data.is_seen & ((data.id % 2 == 0) | ("cov" in options))]
    changed = data.assign(id=-data.id, pair=-data.pair, x=1 - data.x).sample(
        frac=1, random_state=seed
    )
    with allowing(sg.BoundaryWarning, sg.InferenceWarning):
        fit, other = (
            sg.gee(f"{response} ~ C(x)", each, groups="pair", **options) for each in (data, changed)
        )
    assert fit.converged and other.converged
    assert_allclose(
        other.tidy().iloc[-1, :2] * [-1, 1], fit.tidy().iloc[-1, :2], rtol=1e-5, atol=1e-7
    )
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_a_batch_has_the_outcome_of_each_single_fit():
    data, rng = study(1), np.random.default_rng(1)
    risks = {
        f"r{k}": 1.0 * (rng.random(len(data)) < np.minimum(0.3 * np.exp(1.25 * data.z), 1))
        for k in range(30)
    }
    odd = {
        "two clusters": data.event.where(data.id.isin([0, 2, 3])),
        "separated": 1.0 * (data.z > 0.5),
    }
    data = data.assign(**risks, **odd)
    for link, names in [("log", list(risks)), ("logit", list(odd))]:
        options = {"groups": "id", "family": "binomial", "link": link}
        with allowing(sg.SemigeeWarning):
            status = (
                sg.gee_many("~ z + x", data, names, **options).groupby("response").status.first()
            )
        warned = {
            name: bool(
                warnings_of(
                    lambda name=name, options=options: sg.gee(f"`{name}` ~ z + x", data, **options)
                )[1]
            )
            for name in names
        }
        assert (status != "converged").to_dict() == warned and any(warned.values())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sampling_weights": "w"},
        {"dropout": "~ previous(y)"},
        {"firth": True},
        {"firth": True, "sampling_weights": "w"},
        {"family": "ordinal"},
        {"cov": "unstructured"},
        {"crossed_groups": "visit"},
    ],
    ids=str,
)
def test_no_message_advises_what_the_fit_refuses(options):
    data = sg.simulate.huang_zhang_zhou(30, seed=2)
    data = data[(data.visit < 2) | (data.id % 3 > 0)]
    data = data.assign(y=1 * (data.y > data.y.median()), w=1.0 + data.id % 4, arm=data.id % 2)
    with allowing(sg.SemigeeWarning):
        fit = sg.gee("y ~ arm", data, groups="id", time="visit", **{"family": "binomial"} | options)
    calls = {
        "qic()": fit.qic,
        "influence()": fit.influence,
        "efficiency()": fit.efficiency,
        "anova()": fit.anova,
    }
    calls |= {
        f"se={se!r}": lambda se=se: fit.tidy(se=se)
        for se in ("robust", "model", "kc", "md", "morel", "kr")
    }
    messages, refused = [str(fit.summary())], set()
    for name, call in calls.items():
        try:
            messages += warnings_of(call)[1]
        except sg.UnsupportedError as error:
            refused.add(name)
            messages.append(str(error).partition(": ")[2])
    advised = set(re.findall(r"se='\w+'|\w+\(\)", " ".join(messages)))
    assert advised and refused and not advised & refused


def test_each_refusal_gives_a_reason_and_a_cure():
    for conflict in CONFLICTS:
        assert ". " in conflict.reason and "implemented" not in conflict.reason
    listed = [
        frozenset(each)
        for conflict in CONFLICTS
        for each in itertools.product(conflict.features, conflict.others)
    ]
    assert len(listed) == len(set(listed))


def test_no_module_has_the_name_of_one_in_the_first_stored_format():
    package = Path(sg.__file__).parent
    modules = {
        ".".join(("semigee", *path.relative_to(package).with_suffix("").parts))
        for path in package.rglob("*.py")
    }
    assert len(OLD_NAMES) > 10 and not modules & set(OLD_NAMES)
