"""Text files: the same series in many spellings, and a clear refusal where the spelling is ambiguous."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfilter.data import DataError, read_series

NAN = np.nan
CLEAN = "date,price\n2020-01-01,1234.5\n2020-02-01,-0.25\n2020-03-01,\n2020-04-01,7\n"
BODY = CLEAN.split("\n", 1)[1]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "series.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, **options)

    return read


def days(series):
    return list(series.index.strftime("%Y-%m-%d"))


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Prix à Genève\n" + CLEAN.replace("-0.25", "–0.25 €")).encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "thousands": CLEAN.replace("1234.5", '"$1,234.50"'),
    "thin spaces": CLEAN.replace("1234.5", "1\u202f234.5"),
    "unicode minus": CLEAN.replace("-0.25", "−0.25"),
    "accounting minus": CLEAN.replace("-0.25", "(0.25)"),
    "full-width digits": CLEAN.replace("-0.25", "－０．２５"),
    "percent": CLEAN.replace("5\n", "5%\n").replace("7", "7 %"),
    "titles": "Prices, monthly\nRows,4\nExported,2024-05-06\n\n" + CLEAN,
    "date as title": "2024-05-06\n" + CLEAN,
    "comments": "# from 2020, monthly\n" + CLEAN.replace("2020-03", "# revised\n2020-03"),
    "units": "date,price\n,(USD)\n" + BODY,
    "footers": CLEAN + "Total,1241.25\n\nSource: a bureau, 2024\n",
    "empty rows": CLEAN.replace("2020-03", "\n,\n2020-03"),
    "repeated header": CLEAN.replace("2020-03", "\ndate,price\n2020-03"),
    "newest first": "date,price\n" + "\n".join(reversed(BODY.split())),
    "dates last": "\n".join(",".join(reversed(line.split(","))) for line in CLEAN.split()),
    "row numbers": "\n".join(f"{i or ''},{line}" for i, line in enumerate(CLEAN.split())),
    **{word: CLEAN.replace(",\n", f",{word}\n") for word in (".", "NA", "#N/A", "null", "NaN")},
}


@pytest.mark.parametrize("name", SAME)
def test_spellings_of_one_file(read, name):
    series = read(SAME[name])
    np.testing.assert_array_equal(series, [1234.5, -0.25, NAN, 7])
    assert days(series) == ["2020-01-01", "2020-02-01", "2020-03-01", "2020-04-01"]
    assert (series.name, series.dtype) == ("price", float)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1.5\n2\n3\n", {}, [1.5, 2, 3]),
        ("NA\n2\n3\n", {}, [NAN, 2, 3]),
        ("y\n1,5\n2\n-3,25\n", {}, [1.5, 2, -3.25]),
        ("y\n1,5\n7,5\n-3,25\n", {}, [1.5, 7.5, -3.25]),
        ("y\n1,234.5\n2,000.5\n", {}, [1234.5, 2000.5]),
        ("y\n1 234\n5 678\n", {}, [1234, 5678]),
        ("1,5\n7,25\n", {"decimal": ","}, [1.5, 7.25]),
        ("1,5\n7,25\n", {"column": 2}, [5, 25]),
        ('y\n""\n1\n""\n3\n""\n', {}, [NAN, 1, NAN, 3, NAN]),
        ("\ny\n\n1\n2\n\n\n", {}, [1, 2]),
        ("y\n\n1\n\n2\n\n3\n\n4\n\n", {}, [1, 2, 3, 4]),
        ("y\n1\n\n3\n4\n\n", {"gaps": "missing"}, [1, NAN, 3, 4]),
        ("y\n1\n\n3\n4\n", {"gaps": "ignore"}, [1, 3, 4]),
        ('Flow of 1871 to 1970\n""\ny\n1\n2\nSource: a bureau\n', {}, [1, 2]),
        ("```\ny\n1\n2\n```\n", {}, [1, 2]),
        ("y\noops\n2\n3\n", {"missing": "oops"}, [NAN, 2, 3]),
        ("y\n1\n-999.0\n?\n", {"missing": [-999, "?"]}, [1, NAN, NAN]),
        (",y\n0,5\n1,\n\n2,7\n", {}, [5, NAN, 7]),
        (",y\n3,5\n4,6\n9,7\n", {}, [5, 6, 7]),
        (",0\n0,1.5\n1,2.5\n", {}, [1.5, 2.5]),
        ("0,15\n1,25\n2,35\n", {}, [15, 25, 35]),
        ('"","x"\n"1",1.5\n"2",NA\n', {}, [1.5, NAN]),
        ('"x"\n"1" 1.5\n"2" 2.5\n', {}, [1.5, 2.5]),
        ('"a" "b"\n"1" 1.5 4\n"2" 2.5 5\n', {"column": "a"}, [1.5, 2.5]),
        ("0\n1.5\n2.5\n", {"header": True}, [1.5, 2.5]),
        ("0\n1.5\n2.5\n", {"header": False}, [0, 1.5, 2.5]),
        ("0\n3\n0\n1\n", {"header": True}, [3, 0, 1]),
        ("name,y\na,\nb,2.5\nc,3\nd,\n", {}, [NAN, 2.5, 3, NAN]),
        ("y\n99.875\n100\n", {}, [99.875, 100]),
        ("a,b\n10,5\n20,7\n", {"column": "b", "decimal": ","}, [5, 7]),
        ("Price, USD\n1,5\n7,25\n", {"decimal": ","}, [1.5, 7.25]),
        ("y,\n1.5,0\n2.5,1\n", {}, [1.5, 2.5]),
        (",y\n0.0,1.5\n1.0,2.5\n", {}, [1.5, 2.5]),
        ("count\n1\n2\n3\n", {}, [1, 2, 3]),
        ("y\n1871\n1872\n1873\n", {}, [1871, 1872, 1873]),
        ("# a b\n1.0e+00 2.0e+00\n3.0e+00 4.0e+00\n", {"column": "b"}, [2, 4]),
        ("a, Real GDP \n1,2\n3,4\n", {"column": "real_gdp"}, [2, 4]),
        ("a,b\n1,2\n\n3,4\n", {"column": "2"}, [2, 4]),
        ("a;b\n1,234;0,5\n2,345;1,5\n", {"column": "a"}, [1.234, 2.345]),
        ('a,b\n"1,234",0.5\n"2,345",1.5\n', {"column": "a"}, [1234, 2345]),
        ('y\n"1,234"\n"2,345"\n', {"decimal": "."}, [1234, 2345]),
        ("day,time,y\n1,09:30:36,2.5\n1,09:30:37,0.5\n2,09:30:01,1.5\n", {}, [2.5, 0.5, 1.5]),
        ("date,y\n2020-02-01,1\n2020-01-01,2\n2020-01-01,3\n", {"date_column": "none"}, [1, 2, 3]),
        ("a,b\n1,2\n3,4\n\nSecond\na,b\n5,6\n7,8\n", {"table": 2, "column": "b"}, [6, 8]),
    ],
)
def test_undated_values(read, text, options, expected):
    series = read(text, **options)
    np.testing.assert_array_equal(series, expected)
    assert isinstance(series.index, pd.RangeIndex)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("31/01/2020|03/02/2020", "2020-01-31 2020-02-03"),
        ("1/31/2020|2/3/2020", "2020-01-31 2020-02-03"),
        ("01.02.2020|03.02.2020", "2020-02-01 2020-02-03"),
        ("12/31/99|1/3/00", "1999-12-31 2000-01-03"),
        ("2020/1/31|2020/2/3", "2020-01-31 2020-02-03"),
        ("31-Jan-20|3-Feb-20", "2020-01-31 2020-02-03"),
        ("Jan 31, 2020|Monday, February 3rd, 2020", "2020-01-31 2020-02-03"),
        ("31. März 2020|1 août 2020", "2020-03-31 2020-08-01"),
        ("2020年1月31日|2020年2月3日", "2020-01-31 2020-02-03"),
        ("20200131|20200203", "2020-01-31 2020-02-03"),
        ("43861|43864", "2020-01-31 2020-02-03"),
        ("1580428800|1580688000", "2020-01-31 2020-02-03"),
        ("2020-03-06 00:00:00-05:00|2020-03-09 00:00:00-04:00", "2020-03-06 2020-03-09"),
        ("192607|192608", "1926-07-01 1926-08-01"),
        ("1926-07|1926M08", "1926-07-01 1926-08-01"),
        ("07/1926|Aug 1926", "1926-07-01 1926-08-01"),
        ("Dec-49|Jan-50", "1949-12-01 1950-01-01"),
        ("1959Q1|1959-q2|Q3 1959", "1959-01-01 1959-04-01 1959-07-01"),
        ("1959:4|1960:1", "1959-10-01 1960-01-01"),
        ("1959:12|1960:01", "1959-12-01 1960-01-01"),
        ("1871|1872", "1871-01-01 1872-01-01"),
    ],
)
def test_date_spellings(read, written, expected):
    assert (
        days(read("date,y\n" + "".join(f'"{date}",1.5\n' for date in written.split("|")))) == expected.split()
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1871,1120\n1872,1160\n1873,963\n", "1871-01-01 1872-01-01 1873-01-01"),
        ("year, flow\n1871, 1120\n1872, 1160\nTotal, 2280\n", "1871-01-01 1872-01-01"),
        ("year,flow\n,-\n1871,1120\n1872,1160\n", "1871-01-01 1872-01-01"),
        ("year,quarter,y\n1959,4,1.5\n1960,1,2.5\n", "1959-10-01 1960-01-01"),
        ("Year,Month,y\n1959,Dec,1.5\n1960,Jan,2.5\n", "1959-12-01 1960-01-01"),
        ("2020-01-06 10:00 1.5\n2020-01-06 11:00 2.5\n", "2020-01-06 2020-01-06"),
        ("date,7203\n2020-01-06,1.5\n2020-01-07,2.5\n", "2020-01-06 2020-01-07"),
        ("2020-01-07,1.5\n2020-01-09,3.5\n2020-01-06,2.5\n", "2020-01-06 2020-01-07 2020-01-09"),
        ("date,time,y\n2020-01-06,9:30 AM,1.5\n2020-01-06,9:30 PM,2.5\n", "2020-01-06 2020-01-06"),
    ],
)
def test_date_columns(read, text, expected):
    assert days(read(text)) == expected.split()


def test_years_of_monthly_dates_settle_day_and_month(read):
    months = pd.date_range("1959-01", periods=15, freq="MS")
    for spelling in ("%m/%d/%Y", "%d/%m/%Y"):
        assert list(read("".join(f"{month:{spelling}},1.5\n" for month in months)).index) == list(months)


def test_intraday_times_share_one_clock_when_summer_time_ends(read):
    series = read("time,y\n2020-11-01T01:30:00-04:00,1\n2020-11-01T01:00:00-05:00,2\n")
    assert list(series.index.strftime("%H:%M")) == ["05:30", "06:00"]


def test_options_settle_dates(read):
    unclear = "date,y\n01/02/2020,1\n01/03/2020,2\n"
    assert days(read(unclear, date_order="dmy")) == ["2020-02-01", "2020-03-01"]
    assert days(read(unclear, date_order="mdy")) == ["2020-01-02", "2020-01-03"]
    twice = "date,y\n2020-01-06,1\n2020-01-06,2\n2020-01-07,3\n"
    assert list(read(twice, duplicates="first")) == [1, 3]
    assert list(read(twice, duplicates="last")) == [2, 3]
    gap = "date,y\n2019-12-31,1\n2020-01-31,2\n2020-03-31,3\n"
    assert list(read(gap, gaps="ignore")) == [1, 2, 3]
    np.testing.assert_array_equal(read(gap, gaps="missing"), [1, 2, NAN, 3])
    assert days(read(gap, gaps="missing"))[2] == "2020-02-29"
    both = "start,end,y\n2020-01-01,2020-01-31,1\n2020-02-01,2020-02-29,2\n"
    assert days(read(both, date_column="end")) == ["2020-01-31", "2020-02-29"]


@pytest.mark.parametrize(
    ("name", "page"), [("Höhe", "cp1252"), ("Доходность", "cp1251"), ("Průměr", "cp1250")]
)
def test_names_in_code_pages(read, name, page):
    content = f"a;{name}\n5;1,5\n3;2,5\n".encode(page)
    assert list(read(content, column=name)) == [1.5, 2.5]
    assert read(content, column=2, encoding=page).name == name


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,y\n01/02/2020,1\n01/03/2020,2\n", "line 2: .*'01/02/2020'.* date_order='dmy' for 01 February"),
        ("date,y\n20-01-02,1\n20-01-03,2\n", "line 2: .*date_order='ymd'"),
        ("date,y\n13/01/2020,1\n01/14/2020,2\n", "line 3: '01/14/2020' is not a valid date"),
        ("date,y\n2020-02-28,1\n2020-02-30,2\n", "line 3: '2020-02-30' is not a valid date"),
        ("date,y\n2020-01-01,1\nsoon,2\n2020-01-03,2\n", "line 3: 'soon' is not a date.*date_column='none'"),
        ("date,y\n2020-01-01,1\n2020-01-02,1\n2020-01-0x,2\n", "line 4: '2020-01-0x' is not a date"),
        ("date,y\n2020-01-0x,1\n2020-01-02,1\n2020-01-03,2\n", "line 2: '2020-01-0x' is not a date"),
        ("date,y\n2020-01-06,1\n2020-01-06,2\n", "line 3 repeats the date 2020-01-06 of line 2.*duplicates="),
        ("date,y\n2020-01,1\n2020-02,2\n2020-04,3\n", "line 4: the monthly dates jump .*gaps='missing'"),
        ("date,y\n2020-01-03,1\n2020-01-10,2\n2020-01-24,3\n", "line 4: the weekly dates jump"),
        ('y\n"1,234"\n987\n', r"line 2: '1,234'.*decimal='\.' for 1234 or decimal=',' for 1\.234"),
        ("year;y\n1990;1.234\n1991;2.345\n", "line 2: '1.234' could have"),
        ("1,5\n7,25\n", "line 1: the comma in '1,5'.*column=2"),
        ("a;y\nx;1,5\nx;2.5\nx;3,5\n", "line 3: '2.5' is not a number with the column's decimal mark ','"),
        ("y\n1.5%\n0.02\n", "'1.5%' on line 2 has a percent sign and '0.02' on line 3 has none"),
        ("a,b\n5,2\n3,4\n", r"2 numeric columns \('a', 'b'\); pass column='a'"),
        ("y\n1\noops\n3\n", "line 3: 'oops' is not a number; pass missing='oops'"),
        ("y\n1\n2\noops\n", "line 4: 'oops' is not a number"),
        ("y\n1\n2\nabout 3\n", "line 4: 'about 3' is not a number"),
        ("y\n#DIV/0!\n2\n3\n", "line 2: '#DIV/0!' is not a number"),
        ("y\noops\n2\n3\n", "line 2: 'oops' could be the column's name or a stray word"),
        ("name,y\nNew York,oops\nb,2\nc,3\n", "line 2: 'oops' could be the column's name"),
        ("name,y\na,1\nb,2\nNew York,oops\n", "line 4: 'oops' is not a number"),
        ("y\n987\n1.234\n", "line 3: '1.234' could have"),
        (",y\n0,a\n1,b\n", "line 2: 'a' is not a number"),
        ("y\n1\n\n3\n4\n", "line 3 is empty.*gaps='missing'.*gaps='ignore'"),
        ("0\n1.5\n2.5\n", "line 1: '0' could be a header from pandas.*header=True"),
        ("date,y\n2020-01-01,5.5\n2020-01-02,1,234.5\n", "line 3 has 3 cells where 2 are expected"),
        ("date,y\n2020-01-01,5,5\n2020-01-02,1,25\n", "line 2 has 3 cells where 2 are expected"),
        ('a,y\n"x,1\nx,2\nx,3\nx,4\n', "line 2 opens a quotation mark"),
        ("a,b\n1,2\n3,4\n\nSecond\na,b\n5,6\n7,8\n", "2 tables, with data from line 2, line 7; pass table=1"),
        ("y\n1\n-inf\n", "line 3: '-inf' is infinite"),
        ("y\n1\n1e999\n", "line 3: '1e999' is infinite"),
        ("date,y\n2020-01-01,.\n2020-01-02,\n", "every value in column 'y' is missing"),
        ("y\nNA\nNA\n", "every value in column 'y' is missing"),
        (",y\n0,\n1,\n", "every value in column 'y' is missing"),
        ("date\n2020-01-01\n2020-01-02\n", "no column of numbers"),
        ("date,y\n", "no rows of numbers"),
        ("", "the file is empty"),
        (" \n\n", "the file is empty"),
        ("<!DOCTYPE html>\n<p>404</p>", "web page"),
        (bytes(range(256)), "binary data"),
    ],
)
def test_refusals_name_the_place_and_the_remedy(read, text, message):
    with pytest.raises(DataError, match=message) as caught:
        read(text)
    assert "series.csv: " in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "cost"}, "no column 'cost'; the columns are 'date', 'price'"),
        ({"column": 0}, "no column '0'"),
        ({"table": 2}, "no table '2'"),
        ({"gaps": "fill"}, "gaps='missing' or gaps='ignore'"),
        ({"encoding": "rot13"}, "not a known encoding"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(DataError, match=message):
        read(CLEAN, **options)


def test_remedies_are_worded_for_the_shell(read):
    with pytest.raises(DataError) as caught:
        read("date,y\n01/02/2020,1\n01/03/2020,2\n")
    assert "--date-order dmy for 01 February 2020 or --date-order mdy" in caught.value.shell_message
    with pytest.raises(DataError) as caught:
        read("Adj Close,Open\n5,2\n3,4\n")
    assert "--column 'Adj Close'" in caught.value.shell_message


@given(
    values=st.lists(st.floats(allow_infinity=False), min_size=2, max_size=20).filter(lambda v: v[0] == v[0]),
    marks=st.sampled_from([",.", "\t.", ";,", "\t,", "|."]),
    index=st.sampled_from(["dates", "numbers", "none"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_pandas_writes_comes_back(read, values, marks, index, encoding):
    dates = pd.bdate_range("1999-12-28", periods=len(values)) if index == "dates" else None
    text = pd.Series(values, dates, name="y").to_csv(sep=marks[0], decimal=marks[1], index=index != "none")
    np.testing.assert_array_equal(read(text.encode(encoding), decimal=marks[1]), values)


@given(st.lists(st.sampled_from([*'12.,;-"# \t\n\n\né', "2020-01-31", "NA", "date", "1/2/03"]), max_size=40))
def test_any_text_gives_numbers_or_a_data_error(read, pieces):
    try:
        series = read("".join(pieces))
    except DataError:
        return
    assert np.isfinite(series.dropna()).all() and series.notna().any()
