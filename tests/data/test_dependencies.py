"""What the code relies on in other libraries, beyond what they document."""

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS


def test_a_stateful_transform_learns_into_the_dict_that_it_is_given():
    state = {}
    TRANSFORMS["center"](np.array([1.0, 3.0]), _state=state)
    assert state and list(TRANSFORMS["center"](np.array([5.0]), _state=state)) == [3]


def test_a_transform_names_its_columns_in_its_metadata():
    result = TRANSFORMS["poly"](np.arange(5.0), 2, _state={})
    assert len(result.__formulaic_metadata__.column_names) == 2


def test_a_model_spec_says_which_factors_lose_a_level():
    frame = pd.DataFrame({"a": list("uvuv"), "b": list("ppqq")})
    structure = formulaic.model_matrix("a + a:b", frame).model_spec.structure
    (scoped,) = structure[-1].scoped_terms
    assert {each.factor.expr: each.reduced for each in scoped.factors} == {"a": False, "b": True}


def test_a_dask_frame_has_an_empty_example_and_marks_unknown_categories():
    frame = dd.from_pandas(pd.DataFrame({"a": list("uv")}), 1).astype({"a": "category"})
    assert isinstance(frame._meta, pd.DataFrame) and frame._meta.empty
    assert list(frame.dtypes["a"].categories) == ["__UNKNOWN_CATEGORIES__"]
