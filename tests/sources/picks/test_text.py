"""Picks and manifests as people and their programs save them."""

import re

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bedres import BedresError
from bedres.region.file import RegionFile
from bedres.sources.picks import rows
from bedres.sources.picks.gather import read_picks
from sources.builders import NORTH, Site

CLEAN = """\
x,y,thickness,survey
270393.75,-2550262.5,1043.125,Ålesund
271000,-2551000.25,905.8,été
272000.5,-2552000,77,x
"""
EXPECTED = [
    [270393.75, 271000, 272000.5],
    [-2550262.5, -2551000.25, -2552000],
    [1043.125, 905.8, 77],
]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ENCODINGS = [
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "cp1252",
    "mac-roman",
    "cp850",
]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("text"))
    site.prepare()
    with RegionFile(site / "region.nc") as region:

        def read(text, encoding="utf-8"):
            (site / "saved.txt").write_bytes(text.encode(encoding))
            picks = read_picks(site / "saved.txt", region)
            return [picks.x, picks.y, picks.thickness]

        yield read


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(read, encoding):
    assert_array_equal(read(CLEAN, encoding), EXPECTED)


SAME = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "blanks": "  " + CLEAN.replace(",", " \t  "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "grouped by points": EUROPEAN.replace("1043", "1.043").replace("271000", "271.000"),
    "grouped by spaces": EUROPEAN.replace("1043", "1\xa0043").replace("271000", "271 000"),
    "grouped by apostrophes": CLEAN.replace("1043", "1'043"),
    "grouped by commas": CLEAN.replace("271000", '"271,000"'),
    "minus signs": CLEAN.replace("-", "\u2212"),
    "accounting": CLEAN.replace("-2552000", "(2552000)").replace("-2550262.5", "2550262.5-"),
    "full-width digits": CLEAN.replace("77", "\uff17\uff17"),
    "exponents": CLEAN.replace("905.8", "9.058D+02").replace("77", "7.7e1"),
    "upper case": CLEAN.upper(),
    "units": "X (m),Y [m],Ice Thickness (m),survey\n" + BODY,
    "a row of units": HEADER + "m,m,m,\n" + BODY,
    "a title": "Radar x y thickness survey, 2019\n\n,,,\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "commented header": "# made in 2019\n# " + CLEAN,
    "empty rows": HEADER + "\n,,,\n".join(["", *ROWS, ""]),
    "comments": HEADER + '# line "3\n' + BODY,
    "repeated header": HEADER + ROWS[0] + "\ufeff" + HEADER + ROWS[1] + ROWS[2],
    "trailing delimiters": HEADER + BODY.replace("\n", ",\n"),
    "an omitted last field": CLEAN.replace(",été", ""),
    "a quoted line break": CLEAN.replace("été", '"a,\nb"'),
    "a nul in text": CLEAN.replace("été", "a\0\0"),
    "an end-of-file mark": CLEAN + "\x1a",
}


@pytest.fixture(params=["in one batch", "line by line"])
def batching(request, monkeypatch):
    if request.param == "line by line":
        monkeypatch.setattr(rows, "_FIRST_BATCH", 1)
        monkeypatch.setattr(rows, "BATCH", 1)


@pytest.mark.usefixtures("batching")
@pytest.mark.parametrize("name", SAME)
def test_other_spellings_give_the_same_picks_without_a_warning(read, caplog, name):
    assert_array_equal(read(SAME[name]), EXPECTED)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("header", ["x_km,y (km),thickness [ft]\n", "x,y,thickness\nkm,km,ft\n"])
def test_units_in_the_header_are_applied(read, header):
    assert_allclose(read(header + "271,-2551,1000\n"), [[271_000], [-2_551_000], [304.8]])


@pytest.mark.usefixtures("batching")
def test_whole_numbers_followed_by_decimal_commas(read):
    thickness = read("x;y;thickness\n271000;-2551000;905\n271000;-2551000;77,5\n")[2]
    assert_array_equal(thickness, [905, 77.5])


def test_angles_show_what_a_comma_means(read):
    assert read("lon;lat;thickness\n-38,921;66,625;1,043\n")[2] == 1.043


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (EUROPEAN.replace(";", ","), "line 2 has 7 fields and the header 4"),
        (EUROPEAN.replace("905,8", "905.8"), "line 3 has a decimal point"),
        ("x;y;thickness\n271000;-2551000;1,043\n", "line 2: the mark in 1,043"),
        ("x;y;thickness\n271000;-2551000;1.043\n", "line 2: the mark in 1.043"),
        (CLEAN.replace("Ålesund", '"open'), "line 2 opens a quote"),
        (CLEAN + "y,x,thickness,survey\n" + BODY, "line 5 starts a table with other columns"),
        (CLEAN.replace("survey", "Thickness (ft)"), "several columns are called"),
        (CLEAN.replace("thickness", "thickness (ns)"), "'ns' is not a known unit of length"),
        ("x,y\n1,2\n", "no thickness or bed was recognised"),
        (BODY, "such as x = 1"),
        (HEADER, "there are no rows"),
        ("", "the file is empty"),
        ("\ufeff", "no coordinates"),
    ],
)
@pytest.mark.usefixtures("batching")
def test_what_is_ambiguous_is_refused(read, text, cause):
    with pytest.raises(BedresError, match=re.escape(cause)):
        read(text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (CLEAN.replace("77", "ca. 77"), "'ca. 77' on line 4"),
        (CLEAN.replace("272000.5", "#REF!"), "'#REF!' on line 4"),
        (CLEAN[:-4], "the first on line 4"),
        (
            CLEAN.replace(",-2552000", "").replace(",x", ",5").replace(",", " "),
            "the first on line 4",
        ),
    ],
)
@pytest.mark.usefixtures("batching")
def test_a_spoilt_row_is_dropped_with_a_warning(read, caplog, text, warning):
    assert_array_equal(read(text), [column[:2] for column in EXPECTED])
    assert warning in caplog.text


@pytest.mark.parametrize("text", [BODY, BODY.replace(",", ", "), EUROPEAN.replace(";", " "), CLEAN])
def test_columns_by_number(site, text):
    (site / "bare.xyz").write_text(text, encoding="utf-8")
    result = site.prepare(picks={"path": "bare.xyz", "crs": NORTH, "x": 1, "y": 2, "thickness": 3})
    assert_array_equal([result["pick_x"], result["pick_y"], result["pick_thickness"]], EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_manifest_saved_on_windows(site, encoding):
    expected = site.prepare().fingerprint
    (site / "données").mkdir()
    (site / "picks.csv").rename(site / "données/picks.csv")
    text = site.manifest().read_text().replace('"picks.csv"', "'données\\picks.csv'")
    text = text.replace("[surface]", "[Surface]").replace('variable = "bed"', 'VARIABLE = "Bed"')
    (site / "windows.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert site.run(site / "windows.toml").fingerprint == expected
