"""Stokesian Dynamics of solid bodies. The dense and the matrix-free solvers differ only in their `Operator`."""

from abc import abstractmethod

from jaxsd.solvers.base import Problem, Solution, Solver
from jaxsd.solvers.brownian import brownian_velocity
from jaxsd.solvers.contact import contact_forces, step_fraction
from jaxsd.solvers.operator import Operator
from jaxsd.solvers.system import System


class Stokesian(Solver):
    @abstractmethod
    def operator(self, system: System, problem: Problem) -> Operator: ...

    def solve(self, system: System, problem: Problem) -> Solution:
        operator = self.operator(system, problem)
        random_velocity, brownian_stresslet = brownian_velocity(system, problem, operator, self.operator)
        problem = problem._replace(drift=problem.drift + random_velocity)
        operator, contact = contact_forces(system, problem, operator)
        velocity, stresslet = operator.motion(contact)
        velocity += problem.drift
        return Solution(
            velocity,
            stresslet + brownian_stresslet,
            contact,
            operator.far_moments(contact),
            step_fraction(system, problem, velocity),
            operator.unsolved,
            operator.power(contact),
        )
