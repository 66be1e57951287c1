import numpy as np
import pandas as pd
import pytest

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.io.results.writing import write_data

CLEAN = "date,x,Température\n2020-01-02,1.5,-3.25\n2020-01-13,2,\n2020-02-01,1234.5,0.125\n"
EUROPEAN = "date;x;Température\n02.01.2020;1,5;-3,25\n13.01.2020;2;\n01.02.2020;1.234,5;0,125\n"


def read(tmp_path, content, **options):
    (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return nsgp.read_data(tmp_path / "table.csv", **{"columns": ["date", "x", "température"]} | options)


def dates(*three):
    return CLEAN.replace("2020-01-02", three[0]).replace("2020-01-13", three[1]).replace("2020-02-01", three[2])


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("columns", [None, ["date", "x", "température"]])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EUROPEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n,,\n", ",\n")),
        *(title + CLEAN for title in ("Survey\n\n", "Survey,,\n", "Survey, north, spring\n", "sep=,\n", "# note\n")),
        *(CLEAN.replace(",\n", f",{word}\n") for word in ("NA", "n/a", "NaN", "NULL", "-", "#N/A", "?")),
        CLEAN.replace("date,x,Température", " DATE , X,TEMPÉRATURE "),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-3", "−3"),
        CLEAN.replace("1.5", '"1,5"')
        .replace("-3.25", '"-3,25"')
        .replace("1234.5", '"1234,5"')
        .replace("0.125", '"0,125"'),
        dates("1/2/2020", "1/13/2020", "2/1/2020"),
        dates("2020/01/02", "2020/01/13", "2020/02/01"),
        dates("20200102", "20200113", "20200201"),
        dates("2 Jan 2020", "13-Jan-2020", '"February 1, 2020"'),
        dates("2020-01-02T01:00+01:00", "2020-01-13T00:00Z", "2020-02-01 00:00:00"),
    ],
)
def test_every_form_gives_the_clean_result(content, columns, tmp_path):
    date, x, temperature = (column for _, column in read(tmp_path, content, columns=columns).items())
    assert date.tolist() == pd.to_datetime(["2020-01-02", "2020-01-13", "2020-02-01"]).tolist()
    assert x.tolist() == [1.5, 2, 1234.5]
    np.testing.assert_array_equal(temperature, [-3.25, np.nan, 0.125])


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (
            dates("01/02/2020", "01/03/2020", "02/01/2020"),
            "Line 2.*day or the month first.*date_format",
            {"date_format": "%m/%d/%Y"},
        ),
        (dates("02/01/20", "13/01/20", "01/02/20"), "two-digit year", {"date_format": "%d/%m/%y"}),
        ("date;x;Température\n2020-01-02;1,234;7\n", "Line 2.*thousands.*decimal", {"decimal": ","}),
        (CLEAN.replace(",\n", ",broken\n"), "Line 3.*'broken'.*missing", {"missing": ["broken"]}),
        (CLEAN.replace(",2,\n", ",2\n"), "Line 3.*2 fields", None),
        (CLEAN.replace("-3.25", "-3,25"), "Line 2.*4 fields", None),
        (CLEAN.replace("2020-02-01", "2020-02-31"), "Line 4.*not a valid date", None),
        (CLEAN.replace("Température", "Temperatur"), "Did you mean 'Temperatur'", None),
        ("date,x,x,Température\n2020-01-02,1,2,3\n", "more than one column", None),
        ("", "no rows", None),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(content, message, remedy, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    if remedy:
        assert read(tmp_path, content, **remedy).date.iloc[0] == pd.Timestamp("2020-01-02")


def test_a_whole_number_in_a_decimal_comma_file_is_not_a_thousand(tmp_path):
    assert read(tmp_path, "a;b\n1,250;2\n0,5;3\n", columns=["a"]).a.tolist() == [1.25, 0.5]


def test_names_stay_text_in_csv(tmp_path):
    write_data(pd.DataFrame({"=1+1": ["@sum", "b"], "x": [-1, 2]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["'=1+1,x", "'@sum,-1", "b,2"]
