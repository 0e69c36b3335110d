"""Every result figure of Mehandia and Nott, and the tables of docs/gallery/paper.md.

python -m experiments.paper [--quick --out FOLDER]
"""

import warnings
from pathlib import Path

import cyclopts

import jaxsd as sd
from experiments import paper_claims, paper_figures
from experiments.paper_runs import Runs
from experiments.study import HERE, Study


def main(*, quick: bool = False, out: Path = HERE / "output") -> None:
    """Reproduce the paper.

    Args:
        quick: Run for 30 time units, not 6,000, and write into `out` instead of the docs. The numbers mean nothing.
        out: Where the runs are kept.
    """
    study = Study(out / "quick", out / "quick", 30) if quick else Study(out)
    runs = Runs(study)
    # Whether the motion is diffusive is one of the claims that the table judges.
    with warnings.catch_warnings(action="ignore", category=sd.JaxsdWarning):
        for name, figure in paper_figures.figures(runs):
            study.save(f"paper_{name}", figure)
        for name, header, rows in paper_claims.tables(runs):
            study.write_table("paper.md", name, header, rows)
    print(f"Wrote {study.docs / 'paper.md'} and its figures.")


if __name__ == "__main__":
    cyclopts.run(main)
