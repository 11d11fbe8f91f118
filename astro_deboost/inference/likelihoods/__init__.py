"""P(measured flux | S_max) in the detection band. Each likelihood is the module of its name."""

from importlib import import_module

from ._protocol import Likelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {
    name: import_module(f"._{name}", __name__).LIKELIHOOD
    for name in (
        "gaussian",
        "exact",
        "peak",
        "simulated",
    )
}
