import re

import numpy as np
import pandas as pd
import pytest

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
        "array([ 1.5e+00, -2.0e+00,\n 3.0e-03], dtype=float32)",
        "[np.float64(1.5), np.float64(-2.0), np.float64(0.003)]",
        "# the start\n\n 1.5D0 \u22122 3d-3\n",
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
        lambda x: str(pd.Series(x)),
        lambda x: str(pd.DataFrame({"first guess": x})),
        lambda x: pd.DataFrame({"first guess": x}).to_csv(),
        lambda x: pd.DataFrame({"name": [f"layer {n}" for n in range(len(x))], "x": x}).to_csv(),
        lambda x: pd.Series(x, [f"layer {n}, in mm" for n in range(len(x))]).to_csv(),
        lambda x: pd.DataFrame([x]).to_csv(),
        lambda x: pd.DataFrame([x]).to_csv(index=False),
        lambda x: pd.DataFrame([x]).add_prefix("layer ").to_csv(),
        lambda x: str(np.array(x)),
        lambda x: repr(np.array(x)),
        # As R's write.csv gives a vector and a row, and as its write.table and print give a vector.
        lambda x: '"","x"\n' + "".join(f'"{n + 1}",{str(each).upper()}\n' for n, each in enumerate(x)),
        lambda x: '""' + "".join(f',"V{n + 1}"' for n in range(len(x))) + '\n"1",' + ",".join(map(str, x)),
        lambda x: '"x"\n' + "".join(f'"{n + 1}" {each}\n' for n, each in enumerate(x)),
        lambda x: "".join(f"[{n + 1}] {' '.join(map(str, x[n : n + 5]))}\n" for n in range(0, len(x), 5)),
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
        ("0\n1.5\n\n2.5\n", 3, "line 3 is empty"),
        ('"","x"\n"1",1.5\n"2",NA\n', 2, "line 3 has 'NA'"),
        (pd.DataFrame({"guess": [25, 7]}).sort_values("guess").to_csv(), 2, "its index starts 1, 0"),
        (pd.DataFrame([[2.5, 7]])[[1, 0]].to_csv(index=False), 2, "its index starts 1, 0"),
        (pd.DataFrame([[25, 7]]).to_csv(index=False), 2, "decimal commas, or follow an index"),
        ("0,25\n1,7", 2, "decimal commas, or follow an index"),
        ("x2,1.5\nx1,2.5\n", 2, "its index starts x2, x1"),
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
        "width 2.5\nwall depth 7.5\n",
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


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!"])
@pytest.mark.parametrize("layout", ["{},2,3", "1\n{}\n3", "a,1\nb,{}\nc,3"])
def test_a_cell_with_a_spreadsheets_error_is_named(tmp_path, cell, layout):
    (tmp_path / "x").write_text("# a comment\n" + layout.format(cell))
    with pytest.raises(ValueError, match=re.escape(repr(cell))):
        read_vector("--x0", str(tmp_path / "x"), 3)
