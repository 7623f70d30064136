import importlib

import pytest

from experiments.papers.__main__ import draw
from experiments.papers.rows import Row, table


@pytest.mark.parametrize("paper", ["narula", "cai", "he", "akiyama", "zhu"])
def test_every_row_meets_its_stored_value(paper):
    rows = importlib.import_module(f"experiments.papers.{paper}").rows()
    missed = [row for row in rows if not row.agrees]
    assert len(rows) > 15
    assert not missed, table(paper, missed).text()


def test_a_row_can_fail_and_can_differ_from_the_paper():
    row = Row("x", 1.1, 1.0, rel=0.05, published=2.2)
    assert not row.agrees
    assert row.verdict == "DIFFERS by 50 %"


def test_a_papers_runs_are_drawn(tmp_path):
    draw("he-formation", ("lqr",), tmp_path)
    assert (tmp_path / "he-formation.png").read_bytes().startswith(b"\x89PNG")
