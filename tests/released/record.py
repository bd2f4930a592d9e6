"""Record what a release promises: its signatures and flags, and what it saved.

With that release installed, run `python tests/released/record.py`. It writes a folder named for the
version, and `test_released.py` holds every later release to each such folder.
"""

import inspect
import json
import re
import warnings
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from jaxfpt.cli.main import cli

MODULES = ("jaxfpt", "jaxfpt.bayes", "jaxfpt.extend", "jaxfpt.models", "jaxfpt.plots")

FITS = {
    "factors": {
        "params": {"v": "0 + COH", "a": "C(block, contr.sum) + log(`Set Size`)", "w": 0.45},
        "by": "person",
    },
    "transforms": {"params": {"v": "scale(COH) + I(`Set Size`>2):side", "t0": "poly(coh, 2)"}},
    "recording": {
        "params": {"a": fpt.Free("block", link="log")},
        "lapse": 0.03,
        "deadline": "limit",
        "window": (0.35, None),
    },
    "leaky": {"model": fpt.models.leaky, "params": {"v": "0 + coh", "leak": 0.5}},
    "race": {"model": fpt.models.racing_diffusion, "params": {"v": "0 + accumulator"}},
    "learning": {
        "model": fpt.models.learned_ddm,
        "params": {"alpha": 0.2},
        "learning": fpt.DeltaRule(None, ["if_lower", "if_upper"], reset="run", feedback="all"),
        "by": "person",
    },
    "series": {
        "model": fpt.models.attentional,
        "params": {"left": fpt.Column("Set Size"), "right": 2.0, "discount": 0.7, "t0": 0.25},
    },
    "angle": {"model": fpt.Circular, "by": "person"},
}
PREDICTED = ["probability", "mean_angle", "resultant", "mean", "q0.5"]
POSTERIOR = {"by": "person", "chains": 2, "warmup": 100, "draws": 20, "predictive": 2}


def _default(value):
    """A default as text that is the same in every process."""
    return getattr(value, "__name__", None) or re.sub(" at 0x[0-9a-f]+", "", repr(value))


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _default(p.default)] for p in found
    ]


def _members(cls):
    """The public methods, properties and fields that jaxfpt itself gives a class."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxfpt")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    inherited = {"pytree_data_fields", "arg_constraints"}
    return sorted(name for name in names - inherited if not name.startswith("_"))


def interface():
    """The parameters of each public callable, None for other names, and each command's flags."""
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_protocol = getattr(thing, "_is_protocol", False)
            found[path] = parameters(thing) if callable(thing) and not is_protocol else None
            for member in _members(thing) if inspect.isclass(thing) else ():
                method = getattr(thing, member, None)
                found[f"{path}.{member}"] = (
                    parameters(method) if inspect.isfunction(method) else None
                )
    flags = {}
    for name in cli.list_commands(None):
        for option in cli.get_command(None, name).params:
            plain = isinstance(option.default, str | int | float) and option.default is not False
            for spelling in option.opts:
                flags[f"{name} {spelling}"] = {
                    "takes": [option.nargs, option.multiple, getattr(option, "is_flag", False)],
                    "required": option.required,
                    "default": option.default if plain else None,
                    "choices": list(getattr(option.type, "choices", [])),
                }
    return {"names": found, "flags": flags}


def _trials(are_angles=False):
    rng, count = np.random.default_rng(0), 240
    table = pd.DataFrame(
        {
            "person": rng.choice(["Michał", "Zoë"], count),
            "coh": rng.choice([0.1, 0.3, 0.5], count),
            "Set Size": rng.choice([2, 4, 8], count).astype(np.int32),
            "block": pd.Categorical(rng.choice(["late", "early"], count), ["late", "early"]),
            "side": rng.choice(["left", "right"], count),
            "limit": rng.choice([1.2, 1.6], count),
        }
    )
    rt, choice = fpt.DDM(4 * table["coh"].to_numpy(), 1.5, t0=0.3).sample(jax.random.key(0))
    table = table.assign(rt=np.asarray(rt), choice=np.asarray(choice), run=np.arange(count) // 40)
    table[["if_lower", "if_upper"]] = 1 * (rng.random((count, 2)) < [0.2, 0.8])
    table["looks"] = [[side, -side] for side in rng.choice([-1, 1], count)]
    table["onsets"] = [[0, switch] for switch in rng.choice([0.2, 0.4], count)]
    if are_angles:
        table = fpt.read_trials(table.assign(choice=rng.vonmises(0.3, 2, count)), angles="radians")
    return table


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", RuntimeWarning)
    folder = Path(__file__).parent / fpt.__version__
    folder.mkdir(exist_ok=True)
    parts = [
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps({k: x})[1:-1]}" for k, x in entries.items())
        for part, entries in interface().items()
    ]
    (folder / "interface.json").write_text("{" + "\n},\n".join(parts) + "\n}}\n")
    for name, arguments in FITS.items():
        result = fpt.fit(_trials(are_angles=name == "angle"), **arguments)
        result.save(folder / f"{name}.result.json")
        predicted = result.predict(quantiles=[0.5]).filter(PREDICTED)
        predicted.to_csv(folder / f"{name}.predicted.csv", index=False, float_format="%.6f")
    # So few draws keep the file small, and need not converge.
    with warnings.catch_warnings(action="ignore"):
        posterior = fpt.bayes.fit(_trials()[:60], {"v": "0 + coh"}, **POSTERIOR)
    fpt.bayes.save(posterior, folder / "posterior.nc")
    fpt.bayes.summary(posterior).to_csv(folder / "posterior.summary.csv", index=False)


if __name__ == "__main__":
    main()
