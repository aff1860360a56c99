import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import refused, seeded, written

from basinscope.models.table import read_table

KNOWN = ["x", "y", "β"]


def read(folder, content):
    return {name: list(values) for name, values in read_table(written(folder, "t.csv", content), KNOWN).items()}


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n0.5,1200\n-2,0.001",
        "y,x\n1200,0.5\n1e-3,-2\n",
        "x;y\r\n0,5;1200\r\n−2;1,00E-03\r\n".encode("utf-8-sig"),
        "x;y\n0.5;1200\n-2;0.001",
        "sep=;\nx;y\n0,5;1.200\n-2;,001",
        "x;y\n0,5;1\u202f200,0\n-2;0,001",
        "x\ty\n0,5\t1200\n-2\t0,001".encode("utf-16"),
        '"x","y"\n"0,5","1200"\n"-2","0,001"',
        'x,y\n0.5,"1,200"\n-2,0.001',
        "Starts for x, März;;\n;;\nx;y;\n0,5;1200;\n;;\n\n-2;0,001;\n;;\n".encode("cp1252"),
        "x and y\n\n X , Y \n +0.5 , 1200. \n# a remark\n-2 , .001",
        "# x y\n5.0e-01   1.2e+03\n-2.0e+00 1.0e-03\n",
        ",x,y\n0,0.5,1200\n1,-2,0.001",
        'site,x,y,remark\nA,0.5,1200,"wet, cold"\nB,-2,0.001,',
        "id,x,y\n1,0.5,1200\n2,-2,0.001",
        "x;y;Run no.;lake_id\n0,5;1200;17;3.1\n-2;0,001;4;3.2",
        "panel,x,y,when\n1a,0.5,1200,2021-03-04\n2b,-2,0.001,2021-03-05",
        "dose,x,y\ncontrol,0.5,1200\n10,-2,0.001",
        "x,y\n0.5,1200\nx,y\n-2,0.001",
        "```csv\nx,y\n0.5,1200\n-2,0.001\n```\n",
    ],
)
def test_tables_as_people_save_them_give_the_same_columns(tmp_path, content):
    assert read(tmp_path, content) == {"x": [0.5, -2], "y": [1200, 0.001]}


def test_other_numbers_are_passed_over_where_every_name_has_its_column(tmp_path):
    assert read(tmp_path, "x,y,β,rainfall\n1,2,3,4.5") == {"x": [1], "y": [2], "β": [3]}


def test_a_single_column_may_have_decimal_commas(tmp_path):
    assert read(tmp_path, "β\n0,5\n1,234") == {"β": [0.5, 1.234]}


def test_the_separator_decides_where_it_has_a_custom(tmp_path):
    assert read(tmp_path, "x,y\n1.234,2") == read(tmp_path, "x;y\n1,234;2") == {"x": [1.234], "y": [2]}


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        ("x;y\n1;2\n1.234;2", 3, "'1.234' is ambiguous"),
        ("x\ty\n1,234\t2", 2, "'1,234' is ambiguous"),
        ("x;y\n0,5;1\n0.5;1", 3, "Use one mark"),
        ("x,y\n0,5,1,5", 2, "separate the columns by semicolons"),
        ("x,y\n1,2\n\n3", 4, "'y' is missing"),
        ("x,y\n,2", 2, "'x' is missing"),
        ("x,y\n1,NaN", 2, "not a finite number"),
        ("x,y\n1,1e999", 2, "not a finite number"),
        ("x,y\n1,5%", 2, "not a finite number"),
        ("x,yy\n1,2", 1, "Did you mean 'y'?"),
        ("x,prey\n1,2", 1, "head it 'id' or 'label'"),
        ("x,y,β,yy\n1,2,3,4", 1, "Did you mean 'y'?"),
        ("x,yy\n1,5%", 1, "Did you mean 'y'?"),
        ("title\nxx,yy\n1,2", 2, "Did you mean 'x'?"),
        ("site,x\nA,1\nB,2\nTotal,3", 4, "row of totals"),
        ("\n```\nx,y\n1,?\n```", 4, "not a finite number"),
        ("x,x\n1,2", 1, "stands twice"),
        ("x,,y\n1,2,3", 1, "has no name"),
        ("x,y\n", 1, "no rows"),
        ("1,2\n3,4", None, "no header"),
        ("", None, "no header"),
        (b"PK\x03\x04\x14\0\0\0\x08\xff", None, "not a text file"),
    ],
)
def test_an_error_names_file_line_and_cause(tmp_path, content, line, words):
    with refused(tmp_path / "t.csv", line, words):
        read(tmp_path, content)


@seeded(100)
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1, max_size=4),
    st.permutations(KNOWN),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_numbers_come_back_exactly(tmp_path, rows, names, marks, encoding, end):
    lines = [names, *([f"{value:.17g}".replace(".", marks[1]) for value in row] for row in [*rows, [0.5] * 3])]
    text = end.join(["My starts", *(marks[0].join(line) for line in lines)])
    assert read(tmp_path, text.encode(encoding)) == {name: [*values, 0.5] for name, values in zip(names, zip(*rows))}
