"""The solvers, one to a file. `paper` reads beside the paper, and `base` says what a solver gives."""

from jaxsd.hydro.solve.base import Solver
from jaxsd.hydro.solve.fast import Fast
from jaxsd.hydro.solve.paper import Paper

SOLVERS: dict[str, Solver] = {"fast": Fast(), "paper": Paper()}
