import pandas as pd

from jaxfilter import data


def test_nile():
    flow = data.nile()
    assert flow.index.equals(pd.date_range("1871", "1970", freq="YS"))
    assert (flow.dtype, flow.iloc[0], flow.iloc[-1], flow.sum()) == (float, 1120, 740, 91935)


def test_us_macro():
    macro = data.us_macro()
    assert macro.index.equals(pd.date_range("1959-01", "2009-07", freq="QS"))
    assert macro["realgdp"].iloc[[0, -1]].tolist() == [2710.349, 12990.341]
    assert macro.isna().sum()[lambda count: count > 0].to_dict() == {"infl": 1, "realint": 1}
