"""A model's settings as plain data, under the names of the options of `jaxsd run`. A `Run` and its file keep them."""

from typing import Any

from jaxsd.model.loads import Constant, Gravity, HarmonicTrap
from jaxsd.model.model import Model
from jaxsd.model.poiseuille import Poiseuille
from jaxsd.model.repulsion import has_usual_law
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.swimmer import Swimmer
from jaxsd.numerics.static import name_of

VECTORS = ("gravity", "trap_centre", "force", "torque", "key")  # whose last axis is not one of bodies


def parameters_of(model: Model) -> dict[str, Any]:
    """The arrays."""
    parameters = model.swimmer.parameters() | {"thermal_energy": model.thermal_energy, "gravity": model.gravity}
    if model.repulsion is not None:
        parameters |= {"repulsion_range": 1 / model.repulsion.decay, "repulsion_strength": model.repulsion.strength}
    if isinstance(model.flow, Poiseuille):
        parameters["poiseuille"] = model.flow.speed
    for load in model.loads:
        if isinstance(load, Gravity):
            parameters["gravity"] = load.direction
        elif isinstance(load, Constant):
            parameters |= {"force": load.force, "torque": load.torque}
        elif isinstance(load, HarmonicTrap):
            parameters |= {"trap_stiffness": load.stiffness, "trap_centre": load.centre}
    return {name: value for name, value in parameters.items() if value is not None}


def options_of(model: Model) -> dict[str, Any]:
    """The switches, and the names of the user's own parts."""
    known: dict[type, str] = {Swimmer: "stresslet", Squirmer: "squirmer"}
    swimmer = known.get(type(model.swimmer), name_of(model.swimmer))
    swimmer = swimmer if model.swimmer.steps is None else f"unsteady {swimmer}"
    options = {
        "swimmer": swimmer,
        "near_field": model.near_field,
        "own_images": model.own_images,
        "tolerance": model.tolerance,
    }
    if model.repulsion is None:
        options["repulsion_range"] = 0.0
    elif not has_usual_law(model.repulsion):
        options["repulsion"] = name_of(model.repulsion)
    if model.bonds is not None:
        options["springs"] = len(model.bonds.pairs)
    return options | model.users_parts()
