"""All that is asked of formulaic: its grammar, its rule for rank, its contrasts and transforms.

It sees placeholders and complete rows alone, and none of its objects is kept.
"""

from __future__ import annotations

import functools
import numbers
import re
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError, FormulaError, suggestion
from semigee._base.options import whole
from semigee._base.types import Floats
from semigee._data.formula.spelling import CONSTANTS, STRING


def parse_terms(text: str) -> list[list[tuple[str, bool]]]:
    """The factors of each term of a right-hand side: their text, and whether it is a bare name."""
    import formulaic
    from formulaic.parser.types import Factor

    # formulaic counts the brackets inside quotes, so it sees a number for each piece of text.
    strings = list(dict.fromkeys(re.findall(STRING, text)))
    parsed: Any = formulaic.Formula(
        re.sub(STRING, lambda match: f"'{strings.index(match[0])}'", text)
    )

    def restored(code: str) -> str:
        return re.sub(r"'(\d+)'", lambda match: strings[int(match[1])], code)

    return [
        [
            (restored(factor.expr), factor.eval_method is Factor.EvalMethod.LOOKUP)
            for factor in term.factors
        ]
        for term in parsed
    ]


@functools.lru_cache(maxsize=256)
def full_rank_products(
    terms: tuple[tuple[int, ...], ...], intercept: bool, spanning: frozenset[int]
) -> list[list[list[tuple[int, bool]]]]:
    """For each term, the products of variables that code it, and whether each is reduced.

    The `spanning` variables have columns that add up to a constant, as a factor's do.
    """
    if not spanning:
        return [[[(k, False) for k in term]] for term in terms]
    import pandas as pd
    from formulaic.formula import SimpleFormula
    from formulaic.parser.types import Factor, Term

    used = {k for term in terms for k in term}
    frame = {f"v{k}": pd.Categorical(["a", "b"]) if k in spanning else [0.0, 1.0] for k in used}
    asked = [Term([Factor(f"v{k}", eval_method="lookup") for k in term]) for term in terms]
    constant = [Term([Factor("1", eval_method="literal")])] * intercept
    spec = SimpleFormula(constant + asked).get_model_matrix(pd.DataFrame(frame)).model_spec
    found = {each.term: each.scoped_terms for each in spec.structure}
    return [
        [[(int(f.factor.expr[1:]), f.reduced) for f in scoped.factors] for scoped in found[term]]
        for term in asked
    ]


class FactorOptions(NamedTuple):
    """The arguments of C() after the first."""

    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


class Sized(NamedTuple):
    """R's contr.treatment(n) and its kin, whose first argument is the number of levels.

    To formulaic it is something else, such as the reference level. The number of levels tells
    which.
    """

    name: str
    first: int
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def resolved(self, levels: Sequence[Any], label: str) -> Any:
        from formulaic.transforms import TRANSFORMS as SCOPE

        build = getattr(SCOPE["contr"], self.name)
        has_base = self.name in ("treatment", "SAS")
        if self.first != len(levels):
            if has_base and self.first in levels and not (self.arguments or self.keywords):
                return build(self.first)
            raise FormulaError(
                f"In {label}, contr.{self.name}({self.first}) is for {self.first} levels, but the "
                f"factor has {len(levels)}. Write contr.{self.name} alone, or Treatment(level) to "
                "name a reference."
            )
        if (
            self.name == "treatment"
            and len(self.arguments) + len(self.keywords) == 1
            and self.keywords.keys() <= {"base"}
        ):
            base = self.keywords.get("base", *self.arguments)
            return build(levels[whole("base", base, 1, len(levels)) - 1])
        if self.arguments or self.keywords.keys() - {"scores"}:
            raise FormulaError(
                f"Cannot read the options of {label}. Write Treatment(level) to name a reference."
            )
        return build(**self.keywords)


class Releveled(NamedTuple):
    """R's relevel(), in which a number is a level's position and text is its label."""

    reference: Any

    def resolved(self, levels: Sequence[Any], label: str) -> Any:
        from formulaic.transforms.contrasts import TreatmentContrasts

        reference = self.reference
        if type(reference) is int and 1 <= reference <= len(levels):
            if reference in levels and levels[reference - 1] != reference:
                raise FormulaError(
                    f"In R, {label} takes the level in place {reference}, which is "
                    f"{levels[reference - 1]!r}. Write ref='{reference}' for the level "
                    f"{reference}, or C(column, Treatment(level))."
                )
            reference = levels[reference - 1]
        elif reference not in levels:
            spelt = {f"{each:g}" if isinstance(each, float) else str(each): each for each in levels}
            reference = spelt.get(reference, reference)
        return TreatmentContrasts(reference)


def _resolved(contrasts: Any, levels: Sequence[Any], label: str) -> Any:
    return (
        contrasts.resolved(levels, label) if isinstance(contrasts, Sized | Releveled) else contrasts
    )


def _contrast_functions(own: Any) -> Any:
    def function(name: str) -> Callable[..., Any]:
        def build(*arguments: Any, **keywords: Any) -> Any:
            arguments = (keywords.pop("n"),) if "n" in keywords else arguments
            if arguments and type(arguments[0]) is int:
                return Sized(name, arguments[0], arguments[1:], keywords)
            return getattr(own, name)(*arguments, **keywords)

        return build

    names = [name for name in vars(own) if not name.startswith("_")]
    return types.SimpleNamespace(**{name: function(name) for name in names})


def _kind_of(contrasts: Any) -> str:
    return (
        contrasts.name
        if isinstance(contrasts, Sized)
        else type(contrasts).__name__.removesuffix("Contrasts")
    )


def is_treatment(contrasts: Any) -> bool:
    return _kind_of(contrasts).lower() in ("treatment", "sas", "releveled")


def is_ordered_coding(contrasts: Any) -> bool:
    """Whether the order of the levels changes what its columns mean."""
    return _kind_of(contrasts).lower() in ("poly", "helmert", "diff")


def factor_options(code: str, label: str) -> FactorOptions:
    """Evaluates the text of a call of C(), in which None stands for the column."""
    from formulaic.transforms import TRANSFORMS as SCOPE

    def options(
        _: None, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
    ) -> FactorOptions:
        contrasts = contrasts() if isinstance(contrasts, type | types.FunctionType) else contrasts
        return FactorOptions(contrasts, None if levels is None else list(levels), spans_intercept)

    try:
        own = {
            "C": options,
            "c": lambda *each: list(each),
            "_relevel": Releveled,
            "contr": _contrast_functions(SCOPE["contr"]),
        }
        return eval(code, dict(SCOPE) | CONSTANTS | own)
    except Exception as error:
        reason = str(error).replace("factor_options.<locals>.options", "C")
        raise FormulaError(f"Cannot read the options of {label}: {reason}") from None


def reference_level(contrasts: Any, levels: Sequence[Any], label: str) -> int | None:
    """The place of the level that has no column, if these are treatment contrasts."""
    if contrasts is None:
        return 0
    from formulaic.transforms.contrasts import TreatmentContrasts

    contrasts = _resolved(contrasts, levels, label)
    if not isinstance(contrasts, TreatmentContrasts):
        return None
    try:
        return list(levels).index(contrasts.get_drop_field(list(levels), reduced_rank=False))
    except ValueError:
        raise FormulaError(
            f"{label} has no level {contrasts.base!r}. {suggestion(contrasts.base, levels)}"
        ) from None


def contrast_matrix(
    contrasts: Any, levels: Sequence[Any], reduced: bool, label: str
) -> tuple[Floats, list[str]]:
    """Levels x columns, and each column's name, for contrasts other than treatment."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    contrasts = _resolved(contrasts, levels, label)
    try:
        coding = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        table = coding.get_coding_matrix(list(levels), reduced_rank=reduced)
    except (ValueError, TypeError, IndexError) as error:
        raise FormulaError(
            f"{label} has no contrasts for its {len(levels)} levels: {error}"
        ) from None
    pattern = coding.get_factor_format(list(levels), reduced_rank=reduced)
    return table.to_numpy(float), [pattern.format(name=label, field=each) for each in table.columns]


def _transform(name: str) -> Callable[..., Any]:
    def apply(data: Any, *args: Any, **options: Any) -> Any:
        from formulaic.transforms import TRANSFORMS as SCOPE

        if name not in ("center", "scale", "standardize"):
            for size in (*args[:1], options.get("df"), options.get("degree"), options.get("knots")):
                count = size if isinstance(size, numbers.Real) else np.size(cast(Any, size))
                limits.check(
                    f"Columns of {name}()",
                    float(count),
                    limits.KNOTS,
                    "Use ps(), which needs only a few dozen.",
                )
        if name in ("bs", "cc", "cr", "cs"):
            # formulaic takes the knots to be in order.
            if options.get("knots") is not None:
                options["knots"] = sorted(np.ravel(options["knots"]).tolist())
            if len(args) > 1 and args[1] is not None:
                args = (args[0], sorted(np.ravel(args[1]).tolist()), *args[2:])
            state = options.get("_state") or {}
            low, high = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
            if (
                name == "bs"
                and "extrapolation" not in options
                and not np.all((data >= low) & (data <= high))
            ):
                raise DataError(
                    f"bs() was fitted from {low:g} to {high:g}, and some values lie outside. Write "
                    "extrapolation='extend' or 'clip' inside bs(), or use s(), which follows "
                    "extrapolate=."
                )
        return SCOPE[name](data, *args, **options)

    return apply


# They learn from the fitted rows, into the dict that they are given as _state.
TRANSFORMS = {
    name: _transform(name)
    for name in ("bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly")
}


def transform_fields(result: Any) -> tuple[Any, tuple[str, ...] | None]:
    """A transform's values, and the names of their columns if they are a matrix."""
    values = getattr(result, "__wrapped__", result)
    if isinstance(values, dict):
        return np.column_stack(list(values.values())).astype(float), tuple(map(str, values))
    names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    if isinstance(values, np.ndarray) and values.ndim == 2 and (names or values.shape[1] > 1):
        return values.astype(float), tuple(map(str, names or range(values.shape[1])))
    return values, None
