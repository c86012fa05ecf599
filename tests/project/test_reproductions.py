import pytest

from experiments.__main__ import main, names


@pytest.mark.parametrize("name", names())
def test_experiment_agrees_with_its_references(name, tmp_path):
    assert main(["--quick", "--figures", str(tmp_path), name]) == 0
