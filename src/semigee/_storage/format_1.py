"""Opens stored format 1, whose pickles name the private classes of the first release.

This is the only module that knows those names. Each class just collects its attributes. When a
public object is complete, it is rebuilt from those.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import importlib
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag, orth

from semigee._base import errors
from semigee._base.errors import UnsupportedError
from semigee._base.families import Family, MeanVariance
from semigee._base.notes import stored_note
from semigee._base.types import Floats, indices
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.terms import SmoothTerm
from semigee._engine.estimating import Solution
from semigee._engine.smoothness.identify import first_basis
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.sandwich import Sandwich, reference_key
from semigee._inference.variance.types import ROBUST, read_variance
from semigee._terms.knots import SortedCovariates
from semigee.cov._composite import FixedCovariance
from semigee.cov._interface import Covariance
from semigee.cov._modified_cholesky import CholeskyCovariance, FittedCholesky
from semigee.cov._structure import Structure, read_covariance

# The classes that hold what they held then, by their tags in format 2.
UNCHANGED = {
    "Batch": "batch",
    "Counts": "counts",
    "Criteria": "criteria",
    "FredholmSolution": "fredholm",
    "Scan": "scan",
    "Summary": "summary",
    "TestResult": "test",
    "Trace": "trace",
    "Window": "window",
}
# The private attributes of structures, and the fields that now have them.
STRUCTURE_FIELDS = {
    "_exact_decay": "exact_decay",
    "_grid_step": "step",
    "_step": "step",
    "_only_shares": "only_shares",
    "_visits": "visits",
}
# A penalized curve was tested on this many of its smoothest directions.
TESTED_DIRECTIONS = 7
MODEL_FIELDS = (
    "title",
    "reader",
    "data",
    "sandwich",
    "notes",
    "traces",
    "variance_function",
    "aliases",
)


class Old:
    """The attributes of an object of format 1, or the arguments that made it."""

    def __new__(cls, *arguments: Any) -> Self:
        old = super().__new__(cls)
        vars(old)["arguments"] = arguments
        return old

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        name = type(self).__name__
        if name == "Choice":
            vars(state["basis"])["choice"] = self
        elif name in ("Coefficients", "Design", "Efficiency", "Smooth"):
            built = new(self)
            vars(self).clear()
            vars(self).update(vars(built))
            self.__class__ = type(built)

    def part(self) -> None:
        """A method that pickles of the joint bootstrap refer to."""


@functools.cache
def old_name(name: str) -> Any:
    if name.endswith("Warning"):
        return getattr(errors, name)
    if name == "Note":
        return type(name, (), {"__new__": lambda _, *arguments: stored_note(*arguments)})
    if name == "_restore":
        return lambda _, model: make("fit", model=new(model))
    if name == "ModifiedCholesky":
        return FittedCholesky
    return _record(UNCHANGED[name]).of if name in UNCHANGED else type(name, (Old,), {})


def restore_structure(structure: Structure, state: dict[str, Any]) -> None:
    if "_packed" in state:
        estimates = {name: dict(pairs) for name, pairs in (state.get("_estimates") or {}).items()}
        vars(structure)["_found"] = CholeskyCovariance(
            state["_packed"], state["_offsets"], estimates
        )
        return
    vars(structure).update({name: value for name, value in state.items() if name[0] != "_"})
    known = {
        STRUCTURE_FIELDS[name]: value
        for name, value in state.items()
        if name[0] == "_" and value is not None
    }
    vars(structure)["_found"] = replace(read_covariance(structure), **known)


def _record(tag: str) -> Any:
    return importlib.import_module("semigee._storage.codec").RECORDS[tag]


def make(tag: str, /, **fields: Any) -> Any:
    return _record(tag).build(**fields)


def new(old: Any) -> Any:
    """What an object of format 1 is today. Each is converted once."""
    if type(old) in (list, tuple):
        return tuple(map(new, old))
    if isinstance(old, Structure):
        return read_covariance(old)
    if isinstance(old, Family):
        return MeanVariance(old)
    if not isinstance(old, Old):
        return old
    if "converted" not in vars(old):
        vars(old)["converted"] = CONVERTERS[type(old).__name__](old)
    return vars(old)["converted"]


def _alike(tag: str, names: str, /, **more: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A converter for a class that keeps these fields. "now=then" renames one."""
    pairs = [(name.partition("=")[0], name.rpartition("=")[2]) for name in names.split()]
    return lambda old: make(
        tag,
        **{now: new(getattr(old, then)) for now, then in pairs},
        **{now: find(old) for now, find in more.items()},
    )


# Formulas


def _placeholders(code: str) -> list[int]:
    return [int(number) for number in re.findall(r"_v(\d+)_", code)]


def _stateful(code: str, label: str, variables: Sequence[Any], states: Mapping[str, Any]) -> Any:
    """The expression of a term with transforms, given what formulaic learnt for them."""
    used = list(dict.fromkeys(_placeholders(code)))
    learnt = list[Any]()
    tree = ast.parse(code, mode="eval")
    calls = [(node, ast.unparse(node)) for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for node, text in calls:
        if text in states:
            node.keywords.append(ast.keyword("_state", ast.Name(f"_k{len(learnt)}")))
            learnt.append(dict(states[text]))
    code = re.sub(r"_v(\d+)_", lambda match: f"_c{used.index(int(match[1]))}", ast.unparse(tree))
    columns = tuple(variables[k].expression.columns[0] for k in used)
    return make("expression", label=label, columns=columns, code=code, learnt=tuple(learnt))


def _encoder(old: Any) -> Any:
    """A term was a product of pieces of code, in which variable k stood as _vk_."""
    from semigee._data.formula.coding import factor_part, options_of

    formula = old.formula
    spec = old.linear._spec
    variables = list(new(formula.variables))
    datatypes = list(old.kinds)
    levels = dict(old.levels)
    places: dict[str, int] = {}
    for code in dict.fromkeys(itertools.chain(*formula.terms)):
        label = re.sub(r"_v(\d+)_", lambda match: formula.variables[int(match[1])].label, code)
        k = places[code] = _placeholders(code)[0]
        if code == f"_v{k}_":
            continue
        places[code] = len(variables)
        if code.startswith(f"C(_v{k}_"):
            variables.append(
                replace(variables[k], label=label, options=code.replace(f"_v{k}_", "None", 1))
            )
            levels[places[code]] = tuple(options_of(variables[-1]).levels or levels[k])
        else:
            source = _stateful(code, label, variables, spec.transform_state)
            variables.append(make("variable", expression=source, use="number", label=label))
        datatypes.append(datatypes[k] if places[code] in levels else "number")

    def part(code: str, reduced: bool, columns: Sequence[str]) -> Any:
        k = places[code]
        label = variables[k].label
        if k in levels:
            return factor_part(k, label, levels[k], options_of(variables[k]), reduced)
        found = dict.fromkeys(re.findall(rf"{re.escape(code)}(\[[^]]*\])", " ".join(columns)))
        names = tuple(label + each for each in found or [""])
        return make("part of a product", variable=k, names=names, dropped=0 if reduced else None)

    coded = [([[(code, False) for code in term]], ()) for term in formula.terms]
    if spec is not None:
        coded = [
            (
                [
                    [(each.factor.expr, each.reduced) for each in scoped.factors]
                    for scoped in term.scoped_terms
                ],
                term.columns,
            )
            for term in spec.structure[formula.intercept :]
        ]
    products = tuple(
        tuple(
            make("product", parts=tuple(part(*each, columns) for each in parts)) for parts in term
        )
        for term, columns in coded
    )
    converted = make(
        "formula",
        response=new(formula.response),
        intercept=formula.intercept,
        variables=tuple(variables),
        terms=tuple(tuple(places[code] for code in term) for term in formula.terms),
        smooths=new(formula.smooths),
        carried=tuple(formula.carried),
    )
    return make(
        "encoder", formula=converted, datatypes=tuple(datatypes), levels=levels, products=products
    )


def _smooth_options(old: Any) -> Any:
    kept = {
        name: getattr(old, name)
        for name in ("knots", "degree", "placement", "max_knots", "center", "penalized", "order")
    }
    penalty = "cv" if old.penalized and old.penalty is None else old.penalty
    return make("smooth options", function="ps" if old.penalized else "s", penalty=penalty, **kept)


def _lag_reader(old: Any) -> Any:
    lags = old.lags
    degree = 0 if lags._encoder else len(lags.terms.names) - 1
    return make(
        "lag reader",
        carrier=new(lags._carrier),
        typical=lags._typical,
        longest=lags.longest,
        degree=degree,
        encoder=new(lags._encoder),
    )


# Bases and solutions


def _basis(old: Any) -> Any:
    choice = vars(old).get("choice")
    chosen = (
        {"counts": choice.counts, "penalties": choice.penalties, "edf": choice.used}
        if choice
        else {}
    )
    return make(
        "basis", terms=new(old.terms), linear=new(old.linear), blocks=new(old.curves), **chosen
    )


def _first_basis(plan: Any, searches: bool) -> Any:
    basis = first_basis(SortedCovariates(new(plan.data)), new(plan.terms), 1, searches)
    return replace(basis, linear=new(plan.linear))


def _bound_to(structure: Structure, data: Dataset) -> Covariance:
    """A fixed matrix went by position if the clusters filled it, even when they shared their
    times."""
    covariance = read_covariance(structure)
    if (
        isinstance(covariance, FixedCovariance)
        and covariance.visits is None
        and not callable(covariance.source)
    ):
        return (
            covariance.bind(data.facts) if data.has_rows else replace(covariance, by_position=True)
        )
    return covariance


def _solution(old: Any) -> Any:
    data = new(old.data)
    names = (
        "coefficients",
        "information",
        "meat",
        "scale",
        "converged",
        "n_iter",
        "penalty",
        "point",
    )
    equations, posed = (
        make(
            "equations",
            basis=new(each.basis),
            family=new(each.family),
            covariance=_bound_to(each.structure, data),
            average=each.average,
            sizes=each.sizes,
        )
        for each in (old.equations, old.posed)
    )
    return make(
        "solution",
        data=data,
        equations=equations,
        posed=posed,
        df_lost=old.lost,
        notes=tuple(old.notes),
        **{name: getattr(old, name) for name in names},
    )


def _sandwich(old: Any) -> Any:
    refits = old._replicates and make(
        "part of a bootstrap",
        whole=new(old._replicates.func.__self__),
        index=old._replicates.args[0],
    )
    references = {
        reference_key(np.frombuffer(contrasts), np.frombuffer(blocks, np.int64), se): found
        for (se, contrasts, blocks), found in old._references.items()
    }
    return make(
        "sandwich",
        solution=new(old.solution),
        settings=new(old.settings),
        refits=refits,
        known=dict(old._known),
        references=references,
    )


def _direction(shifted: Any) -> Any:
    inner, scale, shift = shifted.args
    if inner.func.__name__ == "_interpolated":
        return make(
            "direction", nodes=inner.args[0], values=inner.args[1], scale=scale, shift=shift
        )
    basis, index, slopes = inner.args
    return make(
        "direction",
        values=slopes[basis.spans[index]],
        block=new(basis.curves[index]),
        scale=scale,
        shift=shift,
    )


# Models


def _model(tag: str, names: str = "") -> Callable[[Any], Any]:
    def convert(old: Any) -> Any:
        own = {name: new(getattr(old, name)) for name in (*MODEL_FIELDS, *names.split())}
        recipe = getattr(old, "recipe", None)
        if recipe:
            covariance = _bound_to(recipe.structure, own["data"])
            own["spec"] = make(
                "model request",
                family=new(recipe.family),
                covariance=covariance,
                settings=new(recipe.settings),
                unit_scale=recipe.unit_scale,
            )
        model = make(tag, **own)
        if not model.data.has_rows:
            _keep_wald_tests(model, new(vars(old).get("_pilot")))
        return model

    return convert


def _keep_wald_tests(model: FittedModel, pilot: FittedModel | None) -> None:
    """Without the rows there can be no score tests, so the fit keeps the Wald tests that it had."""
    for se in {model.settings.se, ROBUST.name} | model.sandwich.known.keys():
        variance = read_variance(se)
        tests = {}
        for span in model.linear_spans.values():
            _keep_reference(model.sandwich, model.coefficients().contrast[span], se)
        for term in model.basis.terms.smooths:
            own = pilot if pilot and term.name in model.basis.counts else model
            for null, rows in own.coordinates().reporting.nulls(term).items():
                rows = (
                    _unpenalized(own.solution, term, rows)
                    if term.options.penalized and own is model
                    else rows
                )
                _keep_reference(own.sandwich, rows, se)
                with contextlib.suppress(UnsupportedError):
                    tests[term.name, null] = Estimand(
                        rows @ own.solution.coefficients, rows, own.sandwich
                    ).test(variance, quiet=True)
        model.tests["wald", se] = tests


def _keep_reference(sandwich: Sandwich, rows: Floats, se: str) -> None:
    """The degrees of freedom that were stored for this test, or else those that it used to get."""
    key = reference_key(rows, indices([0, len(rows)]), se)
    known = {other: found for other, found in sandwich.references.items() if other[0] == se}
    same = [
        found
        for other, found in known.items()
        if other[2] == key[2] and np.allclose(np.frombuffer(other[1]), rows.ravel())
    ]
    fewest = min([sandwich.n_clusters - 1.0, *(found[1].min() for found in known.values())])
    sandwich.references[key] = same[0] if same else np.array([[1.0], [fewest]])


def _unpenalized(solution: Solution, term: SmoothTerm, rows: Floats) -> Floats:
    """The hypothesis on an unpenalized fit of the term's smoothest directions."""
    basis = solution.basis
    others = np.array(solution.penalty)
    parts = [np.eye(basis.linear.width), *(np.eye(block.width) for block in basis.blocks)]
    for index in basis.blocks_of(term):
        block = basis.blocks[index]
        span = basis.spans[index]
        others[span, span] = 0
        smoothest = np.linalg.eigh(block.roughness()[block.spec.name])[1][
            :, : TESTED_DIRECTIONS - block.spec.anchored
        ]
        values, vectors = np.linalg.eigh(smoothest.T @ solution.information[span, span] @ smoothest)
        parts[index + 1] = smoothest @ vectors[:, values > 1e-7 * values[-1]]
    reduced = block_diag(*parts)
    inner = np.linalg.pinv(
        reduced.T @ (solution.information + others) @ reduced, 1e-12, hermitian=True
    )
    return orth((rows @ reduced).T, 1e-9).T @ inner @ reduced.T @ solution.penalized_information


def _counts_of(old: Any) -> Any:
    return old.arguments[0] if old.arguments else old.schedule.counts


CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "ArrayReader": _alike("array reader", "terms roles family events"),
    "Basis": _basis,
    "Bound": _alike(
        "bound",
        "solution",
        columns=lambda old: old.columns,
        notes=lambda old: old.notes,
        directions=lambda old: list(map(_direction, old.directions)),
    ),
    "Coefficients": _alike(
        "coefficients", "title=_title estimand=_estimand se=_kind", names=lambda old: old._names
    ),
    "Curve": _alike(
        "curve",
        "spec=role knots degree",
        means=lambda old: [] if vars(old).get("_means") is None else [old._means],
    ),
    "Dataset": _alike("data", "part=_part"),
    "Design": lambda old: make(
        "design",
        prepared=_alike(
            "design columns",
            "reader=_reader missing=_missing threads=_threads",
            data=lambda old: new(old._plan.data),
            basis=lambda old: _first_basis(old._plan, True),
        )(old),
    ),
    "DroppedDataset": _alike("no data", "", counts=_counts_of),
    "Efficiency": _alike("efficiency", "model=_model bound=_bound method=_method"),
    "Encoder": _encoder,
    "Estimand": _alike("estimand", "value contrast source biased"),
    "Expression": _alike("expression", "label columns code"),
    "FrameReader": _alike("frame reader", "encoders roles family events"),
    "InnovationRegression": _model("innovation model"),
    "JointBootstrap": _alike(
        "joint bootstrap",
        "problem fit",
        found=lambda old: [] if old._draws is None else [old._draws],
    ),
    "JointFit": _alike("joint fit", "mean autoregressive innovation change"),
    "JointModel": _model("joint model", "autoregressive innovation carried bootstrap"),
    "JointProblem": _alike(
        "joint problem",
        "mean squares pairs pair_terms family squares_covariance=squares_structure settings",
    ),
    "KernelDesign": _alike(
        "kernel design", "kept mixing", basis=lambda old: _first_basis(old.plan, False)
    ),
    "KernelFit": _alike("kernel fit", "profile spec=recipe fit variance_function trace notes"),
    "KernelModel": _model("kernel model", "kernel"),
    "KernelRecipe": _alike(
        "kernel request",
        "window covariance=structure local_covariance=local_structure symmetric "
        "variance_bandwidth through_curves",
    ),
    "LagReader": _lag_reader,
    "LagRegression": _model("autoregression"),
    "Layout": _alike("layout", "starts ids time origin"),
    "Linear": _alike("linear columns", "intercept centre inverse_scale rotation"),
    "LocalProblem": _alike(
        "local problem",
        "name t by y weights layout window family covariance=structure symmetric threads",
    ),
    "NodeFit": _alike("local fits", "nodes widths alpha derivative"),
    "Profile": _alike("profile", "design data family settings"),
    "ProfileFit": _alike(
        "profile fit", "local beta known levels slopes nodes solution to_beta widened"
    ),
    "Role": _alike("block", "term level by_scale anchored carrier absorbs"),
    "Roles": _alike("roles", "sources=names time_type=time_kind"),
    "Rows": _alike("rows", "x covariates layout y weights offset positions n_input"),
    "Sandwich": _sandwich,
    "Settings": _alike(
        "settings", "se tol max_iter seed threads progress n_boot ddof folds estimate grid"
    ),
    "Smooth": lambda old: make(
        "smooth",
        request=_alike(
            "smooth request", "x=_x by=_by name=_name by_name=_by_name options=_options"
        )(old),
    ),
    "SmoothCall": _alike("smooth call", "name covariate by options"),
    "SmoothOptions": _smooth_options,
    "SmoothTerm": _alike("smooth term", "name covariate options by levels datatype=kind"),
    "Solution": _solution,
    "SplineModel": _model("spline model"),
    "SquaresReader": _alike("squares reader", "joint"),
    "Terms": _alike("terms", "intercept names spans smooths"),
    "Variable": _alike("variable", "expression use label"),
    "VarianceFunction": _alike(
        "variance function",
        "covariate",
        times=lambda old: old._local.t,
        squares=lambda old: old._local.y,
        window=lambda old: old._local.window,
    ),
}
