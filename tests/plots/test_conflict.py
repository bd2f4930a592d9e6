import pandas as pd

from jaxfpt.plots.conflict import conflict_order


def test_a_signed_congruence_column_gives_incongruent_minus_congruent():
    assert conflict_order(pd.Series([1, -1, 1], name="congruence")) == (-1, 1)
