"""Reproduce one paper: `python -m experiments.papers zhu`. Figures go to results/papers/."""

import argparse
import importlib
import sys
from pathlib import Path

import jaxsk
from experiments.papers.rows import table
from jaxsk.report import figures, style, traces
from jaxsk.simulation.simulate import history_stride

PAPERS = ("zhu", "narula", "he", "cai", "akiyama")


def draw(name: str, controllers: tuple[str, ...], folder: Path) -> None:
    runs = {}
    for controller in controllers:
        scenario = jaxsk.load(name, controller)
        result = jaxsk.simulate(scenario, history=True, every=history_stride(scenario))
        runs[controller] = traces.trace_of(scenario, result)
    (folder / f"{name}.png").write_bytes(style.png(figures.runs(runs)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=PAPERS)
    paper = importlib.import_module(f"experiments.papers.{parser.parse_args().paper}")
    rows = paper.rows()
    folder = Path("results", "papers")
    print(table(paper.__doc__, rows).text(), flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    for name, controllers in paper.FIGURES.items():
        draw(name, controllers, folder)
    print(f"\nFigures are in {folder}.")
    return 0 if all(row.agrees for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
