"""Whatever the text, the readers give an answer or one of our errors."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import semigee as sg
from semigee._inference.hypotheses import restrictions
from tests.support import panel

DATA = panel(30).assign(**{"a b": lambda d: d.z})
NAMES = ["Intercept", "x", "x2", "g[T.b]", "x:g[T.b]", "a b", "I(x ** 2)"]
VALUES = [
    *("0", "1", "3", "-1", "2.5", "1e400", "1e-400", "9" * 400, "True", "None", "...", "1j"),
    *("[]", "[0.5]", "[0.5,0.5,0.5,0.5,0.5]", "[9]", "['a']", "[[1]]", "{}", "{1:2}", "(0.3,0.6)"),
    *("'cv'", "'rule'", "'uniform'", "'integral'", "''", "b'x'"),
    *("t", "x", "arm", "C(arm)", "s(t)", "*t", "`a b`"),
]
OPTIONS = ["knots", "degree", "placement", "max_knots", "by", "center", "penalty", "order", "x"]
PIECES = ["s(", "ps(", "knots", "by", *"(),=`'\"+-:*~|{}[].\\\n\0 \u00e9txy1"]


def fits_or_refuses(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.SemigeeWarning)
        warnings.simplefilter("ignore", SyntaxWarning)
        try:
            assert np.isfinite(sg.gee(formula, DATA, groups="id").fittedvalues).all()
        except sg.SemigeeError as error:
            assert str(error)


SPACES = st.sampled_from(["", " ", "  ", "\n"])
OPTION_TEXTS = ["knots=2", "degree=2", "by=x", "by=arm", "center='integral'", "placement='uniform'"]


@settings(max_examples=100)
@given(
    st.sampled_from(["s", "ps"]),
    st.lists(st.sampled_from(OPTION_TEXTS), max_size=3, unique_by=lambda text: text[:2]),
    st.lists(st.sampled_from(["z", "`a b`:e", "log(w)", "C(visit > 2)", "I(e ** 2)"]), unique=True),
    SPACES,
)
def test_every_valid_formula_is_fitted(function, options, terms, space):
    """The tests below would also pass if everything were refused."""
    smooth = f"{function}({space}{f'{space},{space}'.join(['t', *options])})"
    fit = sg.gee(f"y{space}~{space}{f'{space}+{space}'.join([*terms, smooth])}", DATA, groups="id")
    assert len(fit.anova()) >= len(terms) + 1 and fit.predict_terms().shape[1] >= len(terms) + 1


@settings(max_examples=600)
@given(
    st.sampled_from(["s", "ps"]),
    st.sampled_from(["t", "t", "t", "t", "`a b`", "log(w)", "arm", "", "t, 2", "1", "t, x"]),
    st.dictionaries(st.sampled_from(OPTIONS), st.sampled_from(VALUES), max_size=2),
)
def test_smooth_options(function, covariate, options):
    fits_or_refuses(f"y ~ {function}({', '.join([covariate, *map('='.join, options.items())])})")


@settings(max_examples=600)
@given(
    st.sampled_from(["", "y ~ ", "y ~ s(t", "y ~ x + ps("]),
    st.lists(st.sampled_from(PIECES), max_size=8),
)
def test_formula_text(start, pieces):
    fits_or_refuses(start + "".join(pieces))


@settings(max_examples=1000)
@given(
    st.one_of(
        st.text(max_size=12),
        st.lists(st.sampled_from([*NAMES, *PIECES, *VALUES, "/", ";", "_c9"]), max_size=8).map(
            "".join
        ),
    )
)
def test_hypothesis_text(text):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            matrix, values = restrictions(text, None, NAMES)
    except sg.SemigeeError as error:
        assert str(error)
    else:
        assert np.linalg.matrix_rank(matrix) == len(values) and np.isfinite(values).all()


@settings(max_examples=200)
@given(st.lists(st.integers(-9, 9), min_size=7, max_size=7).filter(any), st.integers(-9, 9))
def test_a_written_restriction_reads_back(row, value):
    text = " + ".join(f"{weight}*{name}" for weight, name in zip(row, NAMES))
    matrix, values = restrictions(f"{text} = {value}", None, NAMES)
    np.testing.assert_allclose(np.c_[matrix, values][0], [*row, value])


@pytest.mark.parametrize(
    "text", ["(" * 500 + "x" + ")" * 500, "x+" * 20_000 + "x", "-" * 5000 + "x"]
)
def test_deep_nesting(text):
    with pytest.raises(sg.FormulaError):
        restrictions(text, None, NAMES)
    fits_or_refuses(f"y ~ s({text})")
