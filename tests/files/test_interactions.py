import numpy as np
import pytest

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("error::jaxeco.JaxecoWarning")

A = [[-1.5, -0.25], [2.0, 0.0]]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "matrix.csv").write_text(content, encoding="utf-8")
        return je.read_interactions(tmp_path / "matrix.csv", **options)

    return write_and_read


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (",a,b\na,-1.5,-0.25\nb,2,0\n", "ab"),
        ("species, B, A\na,-0.25,-1.5\nb,0,2\n", "ab"),
        ('"a" "b"\n"a" -1.5 -0.25\n"b" 2 0\n', "ab"),
        (";a;b\na;−1,5;-0,25\nb;2;0\n", "ab"),
        ("a,-1.5,-0.25\nb,2,0\n,a,b\n", "ab"),
        ("a,b\n-1.5,-0.25\n2,0\n", "ab"),
        ("a,-1.5,-0.25\nb,2,0\n", "ab"),
        (",0,1\n0,-1.5,-0.25\n1,2,0\n", "01"),
        ("-1.5,-0.25\n2,0\n", ("x1", "x2")),
        ("From,To,Value\na,a,-1.5\nb,a,-0.25\na,b,2\n", "ab"),
    ],
)
def test_layouts_give_one_matrix(read, content, names):
    found = read(content)
    assert found.A.tolist() == A
    assert found.names == tuple(names)
    assert found.r is None


def test_options_and_growth_rates(read):
    content = ",r (1/d),a,b\na,1,-1.5,2\nb,-0.5,-0.25,\n"
    with pytest.raises(je.InputError, match=r"row 3, column 4 \(b\).*blank=0"):
        read(content)
    found = read(content, blank=0, transpose=True)
    assert (found.A.tolist(), found.r.tolist()) == (A, [1, -0.5])


def test_a_column_with_no_row_is_reported(read):
    with pytest.warns(je.JaxecoWarning, match="column 'c'"):
        assert read(",a,b,c\na,-1.5,-0.25,1\nb,2,0,3\n").extra["c"].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",a,b\na,1,x\nb,2,0\n", r"row 2, column 3 \(b\): 'x'"),
        (",a,b\na,1,2\nc,2,0\n", "row 3, column 1: 'c' is not among"),
        (",a,a\na,1,2\na,2,0\n", "two rows or two columns"),
        (",a,b\na,1,2,3\nb,2,0\n", "no name"),
        ("1,2,3\n4,5,6\n", "2 rows and 3 columns"),
        ("from,to,value\na,b,1\na,b,2\n", "rows 2 and 3"),
        ("from,to\na,b\n", "column of their effects"),
        ("just words\n", "no matrix"),
    ],
)
def test_bad_matrices(read, content, message):
    with pytest.raises(je.InputError, match=message):
        read(content)


def test_published_files(reference_data):
    gut = je.read_interactions(reference_data("stein_parameters.csv"))
    assert list(gut.extra) == ["Growth", "Susceptibilities"]
    state = np.ix_([0, 2, 3], [0, 2, 3])  # Jones and Carlson's state C
    densities = np.linalg.solve(gut.A[state], -gut.r[[0, 2, 3]])
    np.testing.assert_allclose(densities, [9.299, 12.3085, 3.1627], rtol=2e-4)
    assert je.models.lotka_volterra(gut.r, gut.A, gut.names).variables[0] == "Barnesiella"
    grassland = je.read_interactions(reference_data("Geijzendorffer_2011.csv"))
    assert grassland.A.shape == (6, 6)
    assert grassland.A[4, 3] == -11.61290323
