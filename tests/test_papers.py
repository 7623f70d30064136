"""The five papers' figures, held to our stored values and to the published ones."""

import importlib

import pytest

from experiments.papers.__main__ import PAPERS, draw
from experiments.papers.rows import Row, table

#: The rows that must match the paper. They are listed here so that none can drop out unnoticed.
REPRODUCED = {
    "narula": [
        "AUSMC converges first on the least fuel",
        "Every law survives each fault on 2.5 mN",
    ],
    "cai": [
        "The corrected feed-forward holds a spin to 1e-5 m",
        "The error converges (under 2e-5 m at 600 s)",
        "A bias is rejected to 1e-7 m",
        "The error stays under 5e-4 m rms with that noise",
    ],
    "he": [
        "L2 from the barycentre, km",
        "SDRE settles sooner",
        "SDRE overshoots less in x and y",
        "SDRE uses less fuel",
    ],
    "akiyama": [
        "l2, printed mu",
        "x0, vy0",
        "Period",
        "dV0 at 100 km, n = 16",
        "dV0 at 10 km, n = 16",
        "dV1 at 100 km, n = 16",
        "dV0 and dV1 fall with n",
        "Formation, k = 8, m/s",
        "Compensation cuts error and control",
    ],
    "zhu": [
        "Table 1, largest relative difference",
        "X of L1",
        "zhu-isee3: X0, Z0",
        "zhu-800k: X0, Z0",
        "zhu-800k: Y0'",
        "zhu-isee3 adrc: error x, y, km",
        "zhu-isee3 adrc: steady error under 1 km",
        "zhu-isee3 lqr: error x, y, km",
        "zhu-isee3 lqr: error z, total, km",
        "zhu-isee3 lqr: settling, d",
        "zhu-800k adrc: error x, y, km",
        "zhu-800k adrc: settling, d",
        "zhu-800k adrc: steady error under 2 km",
        "zhu-800k lqr: error x, y, km",
        "zhu-800k lqr: error z, total, km",
        "zhu-800k lqr: settling, d",
    ],
}


@pytest.mark.slow_except("zhu")
@pytest.mark.parametrize("paper", PAPERS)
def test_every_row_meets_its_stored_value_and_the_listed_rows_match_the_paper(paper):
    rows = importlib.import_module(f"experiments.papers.{paper}").rows()
    missed = [row for row in rows if not row.agrees]
    assert len(rows) > 15
    assert not missed, table(paper, missed).text()
    reproduced = [row.label for row in rows if row.verdict in ("reproduces", "holds")]
    assert reproduced == REPRODUCED[paper], table(paper, rows).text()


def test_a_row_can_fail_and_can_differ_from_the_paper():
    row = Row("x", 1.1, 1.0, rel=0.05, published=2.2)
    assert not row.agrees
    assert row.verdict == "DIFFERS by 50 %"


def test_a_papers_runs_are_drawn(tmp_path):
    draw("he-formation", ("lqr",), tmp_path)
    assert (tmp_path / "he-formation.png").read_bytes().startswith(b"\x89PNG")
