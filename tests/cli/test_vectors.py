import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcc.cli.vectors import read_vector
from jaxcc.problem.packing import pack_start

VECTOR = [1.5, -2.0, 0.003]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "text",
    [
        "1.500000000000000000e+00\n-2.000000000000000000e+00\n3.000000000000000062e-03\n",
        "1.5,-2,0.003",
        "1.5\t-2\t.003\r\n",
        "1,5;-2;0,003",
        "1,5\n-2\n0,003\n",
        "[1.5, -2, 3e-3]",
        "[ 1.5e+00 -2.0e+00\n  3.0e-03]",
        "[[1.5],\n [-2],\n [0.003]]\n",
        "(1.5, -2, 0.003)",
        "# the start\n\n 1.5 \u22122 3e-3  # by eye\n",
        "1.5 -2\n0.003\n",
        "1.5|-2|0.003\n",
        "run 3\n1.5\n-2\n0.003\n",
        "sep=;\nGr\u00f6\u00dfe; in mm\n;;\n;a;1,5\n;b;-2\n;c;0,003\n",
        '"x"\n"a" 1,5\n"b" -2\n"c" 0,003\n',
        'a,b,c\n"1.5","-2","0.003"\n',
        ",0\n0,1.5\n1,-2.0\n2,0.003\n",
        "value,name\n1.5,gain\n-2,bias\n0.003,rate\n",
        "0,1,2\n1.5,-2.0,0.003\n",
        "My start,\n,\n,guess\n0,1.5\n1,-2.0\n,\n2,0.003\n",
        "name,value\ngain,1.5\nbias,-2\nrate,0.003\n",
    ],
)
def test_vectors_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "x").write_bytes(text.encode(encoding))
    assert read_vector("--x0", str(tmp_path / "x"), 3).tolist() == VECTOR


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [("Gr\u00f6\u00dfe", "cp1252"), ("\u0432\u0435\u0441", "cp1251"), ("\u521d\u671f\u5024", "shift_jis")],
)
def test_a_heading_in_a_code_page(tmp_path, heading, encoding):
    (tmp_path / "x").write_bytes(f"{heading}\r\n1,5\r\n-2\r\n0,003\r\n".encode(encoding))
    assert read_vector("--x0", str(tmp_path / "x"), 3).tolist() == VECTOR


def test_an_archive_is_refused(tmp_path):
    np.savez(tmp_path / "x.npz", VECTOR)
    with pytest.raises(ValueError, match="not text"):
        read_vector("--x0", str(tmp_path / "x.npz"), 3)


def test_numpy_files_and_typed_numbers(tmp_path):
    np.save(tmp_path / "x.npy", [VECTOR])
    assert read_vector("--x0", str(tmp_path / "x.npy"), 3).tolist() == VECTOR
    assert read_vector("--x0", "1.5,-2,3e-3", 3).tolist() == VECTOR
    assert read_vector("--spread", "2", 3).tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds 0 number"),
        ("1.5", "holds 1 number"),
        ("1\n2\n3\n4", "holds 4 number"),
        ("1\noops\n3", "line 2 has 'oops'"),
        ("a,1\nb,n/a\nc,3", "line 2 has 'n/a'"),
        ("1.5\n(2.25)\n3", "minus sign"),
        ("1,,2,3", "line 1 has an empty entry"),
        ("0,5\n1,5\n2,5", "decimal commas, or follow an index"),
        ("1,500\n7,000\n3,250", "decimal commas, or mark thousands"),
        ("1.500;7;3.250", "decimal points, or mark thousands"),
        ("1.500\n7,5\n3", "has both 7,5 and 1.500"),
        ("1 500\n2 250\n3 750", "could be 500 or 1 500"),
        ("(1.5)\n(2.5)\n(3.5)", "minus sign"),
        ("1.5\n2D0\n3", "line 2 has '2D0'"),
        ("array([1.5, 2, 3])", re.escape("line 1 has 'array([1.5'")),
        ("[1] 1.5 2 3", re.escape("line 1 has '[1]'")),
        ("0    1.5\n1    2.5\n2    3.5\ndtype: float64", "line 4 has 'dtype:'"),
    ],
)
def test_a_file_that_is_wrong_or_ambiguous_is_refused(tmp_path, text, message):
    (tmp_path / "x").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_vector("--x0", str(tmp_path / "x"), 3)


def read(tmp_path, text, dim=3, x0=None):
    (tmp_path / "x").write_text(text)
    return read_vector("--x0", str(tmp_path / "x"), dim, pack_start(x0)[1]).tolist()


@pytest.mark.parametrize(
    "vector",
    [VECTOR, [0, 1, 2], [1, 0, 1], [True, False, True], [25.0, 7], [0.5], [*np.linspace(1, 2, 41)]],
    ids=len,
)
@pytest.mark.parametrize(
    "write",
    [
        lambda x: pd.Series(x).to_csv(),
        lambda x: pd.Series(x).to_csv(index=False),
        lambda x: pd.Series(x).to_csv(index=False, header=False),
        lambda x: pd.Series(x).to_csv(sep=";", decimal=","),
        lambda x: pd.Series(x).to_csv(sep="\t"),
        lambda x: str(pd.DataFrame({"first guess": x})),
        lambda x: pd.DataFrame({"first guess": x}).to_csv(),
        lambda x: pd.DataFrame({"name": [f"layer {n}" for n in range(len(x))], "x": x}).to_csv(),
        lambda x: pd.Series(x, [f"layer {n}, in mm" for n in range(len(x))]).to_csv(),
        lambda x: pd.DataFrame([x]).to_csv(),
        lambda x: pd.DataFrame([x]).to_csv(index=False),
        lambda x: pd.DataFrame([x]).add_prefix("layer ").to_csv(),
        lambda x: str(np.array(x)),
        # As R's write.csv gives a vector and a row, and as its write.table gives a vector.
        lambda x: '"","x"\n' + "".join(f'"{n + 1}",{str(each).upper()}\n' for n, each in enumerate(x)),
        lambda x: '""' + "".join(f',"V{n + 1}"' for n in range(len(x))) + '\n"1",' + ",".join(map(str, x)),
        lambda x: '"x"\n' + "".join(f'"{n + 1}" {each}\n' for n, each in enumerate(x)),
    ],
)
def test_vectors_as_pandas_numpy_and_r_write_them(tmp_path, write, vector):
    assert read(tmp_path, write(vector), len(vector)) == pytest.approx([float(each) for each in vector])


@pytest.mark.parametrize(
    ("text", "dim", "message"),
    [
        (pd.Series([1.5, np.nan, 2.5]).to_csv(index=False), 3, "line 3 has an empty entry"),
        (pd.Series([1.5, np.nan, 2.5]).to_csv(), 3, "line 3 has an empty entry"),
        (pd.DataFrame([[1.5, 2.5, np.nan]]).to_csv(), 3, "line 2 has an empty entry"),
        (pd.DataFrame([[1.5, 2.5, np.nan]]).to_csv(header=False), 3, "line 1 has an empty entry"),
        (pd.DataFrame([[1.5, np.nan, 2.5]]).to_csv(sep=" "), 3, "line 2 has an empty entry"),
        ("name,value\ngain,#DIV/0!\nbias,2\n", 2, "line 2 .* '#DIV/0!'"),
        ("0\n1.5\n\n2.5\n", 3, "line 3 is empty"),
        ('"","x"\n"1",1.5\n"2",NA\n', 2, "line 3 has 'NA'"),
        (pd.DataFrame({"guess": [25, 7]}).sort_values("guess").to_csv(), 2, "its index starts 1, 0"),
        (pd.DataFrame([[2.5, 7]])[[1, 0]].to_csv(index=False), 2, "its index starts 1, 0"),
        (pd.DataFrame([[25, 7]]).to_csv(index=False), 2, "decimal commas, or follow an index"),
        ("0,25\n1,7", 2, "decimal commas, or follow an index"),
        ("x2,1.5\nx1,2.5\n", 2, "its index starts x2, x1"),
        ("1.5 2 3 4\n0.5 6 7 1\n", 8, "2 rows and 4 columns"),
        (",name,x\n1,gain,2.5\n0,bias,3.5\n", 2, "its index starts 1, 0"),
        ("-1.5 1\n-2 2\n-3 3\n", 6, "3 rows and 2 columns"),
        ("low,high\n0,1\n1,2\n2,3\n", 6, "3 rows and 2 columns"),
        ("[[0, 1],\n [0, 2],\n [0, 3]]", 6, "3 rows and 2 columns"),
        (pd.DataFrame([[0.5, 1], [0, 2], [0, 3]]).to_csv(), 6, "3 rows and 2 columns"),
    ],
)
def test_gaps_shuffled_indices_and_tables_are_refused(tmp_path, text, dim, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, dim)


@pytest.mark.parametrize(
    "text",
    [
        "width,2.5\nwall depth,7.5\n",
        'width 2.5\n"wall depth" 7.5\n',
        "name,value,unit\nwidth,2.5,mm\nwall depth,7.5,mm\n",
        "Width = 2.5\nWall_depth = 7.5\n",
        "width,wall depth\n2.5,7.5\n",
        ",width,wall depth\n0,2.5,7.5\n",
        '{"width": 2.5, "wall depth": 7.5}',
    ],
)
def test_names_are_matched_to_those_of_x0(tmp_path, text):
    assert read(tmp_path, text, 2, {"width": 1.0, "wall depth": 1.0}) == [7.5, 2.5]
    with pytest.raises(ValueError, match="not those of the variables"):
        read(tmp_path, text, 2, {"width": 1.0, "height": 1.0})


def test_a_table_may_have_the_shape_of_x0(tmp_path):
    matrix = np.arange(6.0).reshape(2, 3)
    for text in (pd.DataFrame(matrix).to_csv(), "0 1 2\n3 4 5\n", str(matrix)):
        assert read(tmp_path, text, 6, matrix) == matrix.ravel().tolist()
        with pytest.raises(ValueError, match="2 rows and 3 columns"):
            read(tmp_path, text, 6, matrix.T)


@pytest.mark.parametrize("space", [" ", "\u00a0", "\u202f"])
def test_a_space_that_marks_thousands(tmp_path, space):
    (tmp_path / "x").write_text(f"a;b;c\n7;12{space}000;3\n", encoding="utf-8")
    assert read_vector("--x0", str(tmp_path / "x"), 3).tolist() == [7, 12000, 3]


@pytest.mark.parametrize("cell", ["", "n/a"])
@pytest.mark.parametrize("line", [1, 2, 3])
def test_a_missing_value_has_its_line_named(tmp_path, cell, line):
    (tmp_path / "x").write_text(
        "".join(f"{name},{cell if at == line else 1.5}\n" for at, name in enumerate("abc", 1))
    )
    with pytest.raises(ValueError, match=f"line {line}"):
        read_vector("--x0", str(tmp_path / "x"), 3)


@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
def test_one_long_line(tmp_path, separator):
    vector = np.random.default_rng(0).normal(size=6000)
    np.savetxt(tmp_path / "x", vector[None], delimiter=separator)
    np.testing.assert_array_equal(read_vector("--x0", str(tmp_path / "x"), 6000), vector)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!", "#\u0414\u0415\u041b/0!"])
@pytest.mark.parametrize("layout", ["{},2,3", "1\n{}\n3", "a,1\nb,{}\nc,3"])
def test_a_cell_with_a_spreadsheets_error_is_named(tmp_path, cell, layout):
    (tmp_path / "x").write_text("# a comment\n" + layout.format(cell), encoding="utf-8")
    with pytest.raises(ValueError, match=re.escape(repr(cell))):
        read_vector("--x0", str(tmp_path / "x"), 3)


@st.composite
def by_numpy(draw, vector):
    text = io.StringIO()
    table = draw(st.sampled_from([[vector], np.transpose([vector])]))
    np.savetxt(text, table, delimiter=draw(SEPARATORS), header=draw(st.sampled_from(["", "start 2"])))
    return text.getvalue()


@st.composite
def by_pandas(draw, vector):
    names = [f"layer {n}" for n in range(len(vector))]
    tables = [
        pd.DataFrame(vector),
        pd.DataFrame([vector]),
        pd.DataFrame({"guess": vector}, index=names),
        pd.DataFrame({"name": names, "guess": vector}),
        pd.DataFrame([vector], columns=names),
    ]
    table, has_header = tables[draw(st.integers(0, len(tables) - 1))], draw(st.booleans())
    # With no header, the index of a lone row cannot be told from a value.
    has_index = draw(st.booleans()) and (has_header or len(table) > 1)
    decimal = draw(st.sampled_from(".,"))
    return table.to_csv(sep=draw(SEPARATORS), decimal=decimal, header=has_header, index=has_index)


@st.composite
def by_csv(draw, vector):
    """As a spreadsheet saves them: a title, an empty row, and the values with or without names."""
    mark = draw(st.sampled_from(".,"))
    cells = [str(value).replace(".", mark) for value in vector]
    names = [f"Gr\u00f6\u00dfe {n}" for n in range(len(cells))]
    rows = draw(st.sampled_from([[cells], [names, cells], [*zip(cells)], [*zip(names, cells, strict=True)]]))
    title = [["My start"], []] if draw(st.booleans()) else []
    text = io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(text, delimiter=draw(SEPARATORS), quoting=quoting).writerows([*title, *rows])
    return text.getvalue()


SEPARATORS = st.sampled_from([",", ";", "\t", " ", "|"])
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
FLOATS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999).map(lambda n: n / 1000)
VECTORS = st.lists(FLOATS, min_size=1, max_size=6) | st.lists(st.integers(0, 3), min_size=1, max_size=4)


@pytest.mark.parametrize("writer", [by_numpy, by_pandas, by_csv])
@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(vector=VECTORS, encoding=ENCODINGS, data=st.data())
def test_a_saved_vector_comes_back_or_has_two_readings(tmp_path_factory, writer, vector, encoding, data):
    file = tmp_path_factory.getbasetemp() / "vector"
    file.write_bytes(data.draw(writer(vector)).encode(encoding))
    try:
        assert read_vector("--x0", str(file), len(vector)).tolist() == vector
    except ValueError as error:
        assert writer is not by_numpy and "could be" in str(error)
