import datetime
import gzip
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("error::jaxeco.JaxecoWarning")

CLEAN = "day,hare,lynx\n0,1200.5,4.25\n10,1347,6.1\n29,70.2,\n"
EXPECTED = pd.DataFrame(
    {"hare": [1200.5, 1347, 70.2], "lynx": [4.25, 6.1, np.nan]},
    pd.Index([0.0, 10, 29], name="time"),
)
LONG = "day,species,count\n0,hare,1200.5\n0,lynx,4.25\n10,lynx,6.1\n10,hare,1347\n29,hare,70.2\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return je.read_series(path, **options)

    return write_and_read


def dated(*dates):
    return "date,hare,lynx\n{},1200.5,4.25\n{},1347,6.1\n{},70.2,\n".format(*dates)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "code page": CLEAN.replace("hare", "hare (µg)").encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": "day;hare;lynx\n0;1.200,5;4,25\n10;1.347;6,1\n29;70,2;\n",
    "thousands spaces": "day;hare;lynx\n0;1\xa0200,5;4,25\n10;1 347;6,1\n29;70,2;\n",
    "thousands commas": 'day,hare,lynx\n0,"1,200.5",4.25\n10,"1,347",6.1\n29,70.2,\n',
    "white space": "day  hare   lynx\n0  1200.5 4.25\n10 1347   6.1\n29 70.2   NA\n",
    "comments": "# it's \"odd, this\n" + CLEAN.replace("\n10", "\n# new trap\n10"),
    "header in a comment": "# " + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n10", "\n,,\n  \n10") + ",,\n",
    "separator line": "sep=|\n" + CLEAN.replace(",", "|"),
    "units and spaces": CLEAN.replace("day,hare,lynx", " Time (d) , hare [1/km2], lynx (n) "),
    "row of units": CLEAN.replace("\n0", "\ndays,per ha,per ha\n0"),
    "unsorted": "day,hare,lynx\n29,70.2,\n0,1200.5,4.25\n10,1347,6.1\n",
    "time last": "hare,lynx,t\n1200.5,4.25,0\n1347,6.1,10\n70.2,,29\n",
    "exponents": CLEAN.replace("1347", "1.347E+03"),
    "long": LONG,
    "ISO dates": dated("2024-01-05", "2024-01-15", "2024-02-03"),
    "day first": dated("05/01/2024", "15/01/2024", "03/02/2024"),
    "month first": dated("1/5/24", "1/15/24", "2/3/24"),
    "named months": dated("5 Jan 2024", "15-Jan-2024", '"February 3, 2024"'),
    "compact dates": dated(20240105, 20240115, 20240203),
    "serial dates": dated(45296, 45306, 45325),
    "zones": dated("2024-01-05T12:00Z", "2024-01-15T13:00+01:00", "2024-02-03T07:00-05:00"),
} | {f"gap {gap}": CLEAN.replace(",\n", f",{gap}\n") for gap in ("NA", "n/a", "NaN", "-", "#N/A")}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_variants_equal_the_clean_file(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


NOTED = {
    "Trapping, 2024\n\n" + CLEAN: "row 1 .*above the header",
    "Site,Lake A\nExported,2024-01-05\n\n" + CLEAN: "row 1, 2",
    ",counts,counts\n" + CLEAN: "above the header",
    LONG.replace("10,hare", "10,Hare"): "Read 'Hare' as 'hare'",
    CLEAN + "Total,2617.7,10.35\n": "row 5 .*summary",
    CLEAN.replace(",\n", "\n"): "row 4, are shorter",
    "day,hare,lynx,note\n0,1200.5,4.25,wet\n10,1347,6.1,dry\n29,70.2,,\n": "column 'note'",
    ",day,hare,lynx\n1,0,1200.5,4.25\n2,10,1347,6.1\n3,29,70.2,\n": "column 'column 1'",
}


@pytest.mark.parametrize(("content", "note"), NOTED.items())
def test_what_is_left_out_is_named(read, content, note):
    with pytest.warns(je.JaxecoWarning, match=note):
        pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "option", "settled", "times", "first"),
    [
        (dated("01/02/2024", "01/03/2024", "02/03/2024"), "dayfirst", True, [0, 29, 30], 1200.5),
        (dated("01/02/2024", "01/03/2024", "02/03/2024"), "dayfirst", False, [0, 1, 32], 1200.5),
        ("year,month,hare\n1990,1,5\n1991,2,6\n", "time", "Month", [1, 2], 1990),
        ("a,b\n1,5\n2,6\n", "time", "b", [5, 6], 1),
        ("t;hare\n1;1.234\n2;950\n", "decimal", ",", [1, 2], 1234),
        ('t,hare\n1,"1,234"\n2,950\n', "decimal", ",", [1, 2], 1.234),
        ("zeit,hase\nt,hare\n1,5\n2,6\n", "header", 2, [1, 2], 5),
        ("t,species,a,b\n1,x,2,3\n1,y,4,5\n", "columns", ["b"], [1, 1], 3),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, option, settled, times, first):
    with pytest.raises(je.InputError, match=f"{option}="):
        read(content)
    with warnings.catch_warnings(action="ignore"):
        frame = read(content, **{option: settled})
    assert list(frame.index) == times
    assert frame.iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("6.1", "ca. 6"), r"row 3, column 3 \(lynx\): 'ca. 6'"),
        (CLEAN.replace("6.1", "inf"), "row 3, column 3"),
        (CLEAN.replace("6.1", "10²"), "row 3, column 3"),
        (CLEAN.replace("6.1", "#DIV/0!"), "row 3, column 3"),
        (CLEAN.replace("6.1", '"6,1"'), "row 3, column 3.*decimal"),
        (CLEAN.replace("6.1", "6,1"), "row 3 has 4 cells"),
        (CLEAN.replace("\n10", "\n"), r"row 3, column 1 \(day\)"),
        (CLEAN.replace("\n10", "\n#N/A"), "row 3, column 1"),
        (CLEAN.replace("6.1", '"6.1'), "row 3: a quotation"),
        (CLEAN.replace("lynx", "hare"), "names two columns"),
        (dated("13/01/2024", "01/14/2024", "01/01/2024"), "day first.*month first"),
        (dated("2024-02-30", "2024-03-01", "2024-03-02"), "row 2.*calendar"),
        (dated("2024-13-01", "2024-03-01", "2024-03-02"), "row 2"),
        (dated("24-01-05", "24-01-15", "24-02-03"), "year"),
        ("0,1,2\n1,3,4\n", "no row that names"),
        ("day,hare\n", "no data"),
        ("", "empty"),
        ("t,lièvre,été,mûre\n0,1,2,3\n".encode() + b"# \xe9\n", "UTF-8, but line 3"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "not text"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged gzip"),
    ],
)
def test_bad_files_are_named_precisely(read, content, message):
    with pytest.raises(je.InputError, match=message):
        read(content)


@pytest.mark.parametrize(("name", "page"), [("lièvre", "cp1252"), ("заяц беляк", "cp1251")])
def test_a_guessed_code_page_is_reported(read, name, page):
    content = CLEAN.replace("hare", name).encode(page)
    with pytest.warns(je.JaxecoWarning, match="encoding="):
        assert read(content).columns[0] == name
    assert read(content, encoding=page).columns[0] == name


def test_where_selects_rows_and_repeats_are_replicates(read):
    content = "day,site,dose,hare\n1,A,1.0,5\n0,A,1.0,4\n1,A,2.0,6\n1,B,1.0,bad\n"
    frame = read(content, where={"SITE": "a", "dose": [1, 2]})
    assert list(zip(frame.index, frame["hare"], strict=True)) == [(0, 4), (1, 5), (1, 6)]
    assert list(read(content, where={"dose": "2"})["hare"]) == [6]
    with pytest.raises(je.InputError, match="Choose from: A, B"):
        read(content, where={"site": "C"})


def test_long_replicates_keep_their_rows(read):
    content = "t,rep,taxon,density\n0,a,x,1\n0,b,y,4\n0,b,x,2\n0,a,y,3\n"
    with pytest.warns(je.JaxecoWarning, match="'rep'"):
        assert read(content).to_numpy().tolist() == [[1, 3], [2, 4]]
    with pytest.warns(je.JaxecoWarning, match="differ in 'taxon'"):
        assert read(content, names="rep", values="density", columns=["B"])["b"].tolist() == [4, 2]


def test_names_are_alike_across_accent_forms_but_not_when_counted_together(read):
    assert list(read("t,species,n\n0,e\u0301,1\n1,\xe9,2\n0,S,3\n0,s,4\n")) == ["é", "S", "s"]


def test_fill_values_units_and_origin(read):
    content = "date,hare (n/ha)\n2024-01-05,-999\n2024-01-06 12:00,2\n"
    with pytest.warns(je.JaxecoWarning, match=r"missing=\[-999\]"):
        read(content)
    frame = read(content, missing=[-999], origin="2024-01-01")
    assert list(frame.index) == [4, 5.5]
    assert np.isnan(frame["hare"].iloc[0])
    assert frame.attrs["units"] == {"hare": "n/ha", "time": "days"}


def test_workbooks(tmp_path):
    days = [datetime.date(2024, 1, 5) + datetime.timedelta(n) for n in (0, 10, 29)]
    rows = [[], ["when", "hare", "lynx"], [days[0], 1200.5, "4,25"], [days[1], 1347, 6.1]]
    rows.append([days[2], 70.2])
    path = workbook(tmp_path / "one.xlsx", counts=rows)
    pd.testing.assert_frame_equal(je.read_series(path), EXPECTED)
    path = workbook(tmp_path / "two.xlsx", counts=rows, sums=[["t", "x"], [0, 1], [1, "=B2+1"]])
    with pytest.raises(je.InputError, match="sheet='counts'"):
        je.read_series(path)
    with pytest.raises(je.InputError, match=r"row 3, column 2.*formula with no saved value"):
        je.read_series(path, sheet="Sums")


def test_size_is_limited_after_decompression(read, tmp_path):
    with pytest.raises(je.InputError, match="more than 50 MB"):
        read(gzip.compress(bytes(50_000_001), 1))
    path = workbook(tmp_path / "big.xlsx", counts=[["t", "x"], [0, 1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("padding", bytes(50_000_001))
    with pytest.raises(je.InputError, match="more than 50 MB"):
        je.read_series(path)


def test_random_tables_survive_each_convention(read):
    rng = np.random.default_rng(0)
    for sep, decimal, encoding in [
        (",", ".", "utf-8"),
        (";", ",", "utf-16"),
        ("\t", ",", "cp1252"),
    ]:
        values = rng.lognormal(0, 8, (30, 3))
        values[rng.random((30, 3)) < 0.3] = np.nan
        frame = pd.DataFrame(values, pd.Index(rng.random(30), name="time"), ["a;b", 'c,"d', "$e"])
        text = frame.to_csv(sep=sep, decimal=decimal)
        pd.testing.assert_frame_equal(read(text.encode(encoding)), frame.sort_index())


def test_published_files(reference_data):
    pelts = je.read_series(reference_data("hudson-bay-lynx-hare.csv"))
    assert pelts.shape == (21, 2)
    assert pelts.loc[1904].to_dict() == {"Lynx": 59.4, "Hare": 36.3}
    path = reference_data("blasius_2020_C1.csv")
    chemostat = je.read_series(path)
    np.testing.assert_array_equal(
        chemostat.reset_index(), np.loadtxt(path, delimiter=",", skiprows=1)
    )
    assert chemostat.attrs["units"]["algae"] == "10^6 cells/ml"
    path = reference_data("gause_1934_competition.csv")
    mixture = je.read_series(path, where={"Treatment": "Mixture"})
    assert list(mixture.index) == list(range(2, 25))
    assert list(mixture.loc[2]) == [4.751037795, 3.773584906]
    with pytest.warns(je.JaxecoWarning, match="where={'Treatment'"):
        assert je.read_series(path).shape == (63, 2)


def test_importing_the_readers_loads_no_slow_library():
    code = "import sys, jaxeco._io; sys.exit(any(m in sys.modules for m in ('pandas', 'openpyxl')))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
