import numpy as np
import pytest

from jaxcc.cli.vectors import read_vector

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
