"""What the list of a model's variables already shows to be beyond pmcheck. It is refused before any work is done."""

from __future__ import annotations

from collections.abc import Container

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.compat import MinibatchRandomVariable
from pmcheck.errors import UnsupportedModelError
from pmcheck.graph.variables import kind_of

INSTEAD = "Beside effects of clusters, pm.gp.HSGP, a spline or pm.GaussianRandomWalk can take its place."
DEPENDENT = {
    "RandomWalk": "a random walk whose steps are not single normal numbers",
    "AutoRegressive": "an autoregressive series",
    "GARCH11": "a time series",
    "EulerMaruyama": "a time series",
    "CAR": "a spatial (CAR) field",
    "ICAR": "a spatial (ICAR) field",
    "KroneckerNormal": "a Gaussian process",
    "MatrixNormal": "a matrix normal",
}


def _require_whole_data(model: pm.Model) -> None:
    """`total_size` rescales the model's own `logp` too, so no comparison with that would notice it."""
    for variable in model.basic_RVs:
        if isinstance(variable.owner.op, MinibatchRandomVariable):
            raise UnsupportedModelError(
                f"`{variable.name}` has a `total_size`, which counts each of its rows several times. "
                "Give the model all of the data, and leave `total_size` out."
            )


def _require_integrable(model: pm.Model, variable: Variable) -> None:
    kind = kind_of(variable)
    if variable.name.endswith("_unobserved"):  # harmless in a response, which no other variable reads
        name = variable.name.removesuffix("_unobserved")
        others = [rv for rv in model.observed_RVs if rv.name != f"{name}_observed"]
        if variable in set(ancestors([*others, *model.potentials])):
            raise UnsupportedModelError(
                f"`{name}` has missing values that PyMC imputes and that other variables then use. "
                "If it is a covariate, the model can be fitted without those rows."
            )
    elif "float" not in variable.dtype:
        raise UnsupportedModelError(
            f"`{variable.name}` is a discrete latent variable, which pmcheck cannot integrate out. "
            "pm.Mixture can marginalise one that has a value for each row."
        )
    is_gaussian_walk = kind == "RandomWalk" and all(kind_of(law) == "Normal" for law in variable.owner.inputs[:2])
    if kind in DEPENDENT and not is_gaussian_walk:
        raise UnsupportedModelError(
            f"`{variable.name}` is {DEPENDENT[kind]}: its elements depend on each other, so they are not "
            f"exchangeable effects of independent clusters. {INSTEAD}"
        )


def require_sound(model: pm.Model) -> None:
    """What sampling would not mend."""
    if not model.observed_RVs and not model.potentials:
        raise UnsupportedModelError("The model has no observed variable, so there are no data to check it against.")
    _require_whole_data(model)
    used = set(ancestors([*model.observed_RVs, *model.potentials]))
    for loop in (v.owner.op for v in used if v.owner and type(v.owner.op).__name__ == "Scan"):
        if any(hasattr(node.op, "ndim_supp") for node in loop.fgraph.toposort()):
            raise UnsupportedModelError(
                "A `scan` draws random variables inside its step, where they are no longer the model's. "
                "Pass every variable that the step uses in `non_sequences`."
            )


def refuse_early(model: pm.Model, held: Container[str] = ()) -> None:
    require_sound(model)
    used = set(ancestors([*model.observed_RVs, *model.potentials]))
    for variable in (rv for rv in model.free_RVs if rv in used and rv.name not in held):
        _require_integrable(model, variable)
