"""Pyro's SVI for many units at once, in the windows of steps by which `svi` judges convergence."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pyro
import torch
from pyro.distributions import Delta, ImproperUniform, constraints

from countzoo.engine.chunks import count_units, map_units, progress_bar, put, take
from countzoo.inference import svi
from countzoo.inference.density import Density
from countzoo.inference.pyro.bridge import potential_of_units
from countzoo.numerics.trees import Tree

_VALUES_PER_PLATE = 2**23


def fit_guides(units: Tree, shared: Tree, widest: int) -> Tree:
    """As `SVI._fit_guides`. A unit leaves the plate as soon as its guide has settled."""
    search = map_units(svi.first_search, {key: units[key] for key in ("position", "root")}, shared)
    units, size = units | {"search": search}, units["position"].shape[1]
    per_plate = max(1, _VALUES_PER_PLATE // (size * (size + 2 * shared["num_particles"] * svi.WINDOW)))
    with progress_bar("Fitting guides", count_units(units)) as advance:
        for window in range(math.ceil(shared["max_iterations"] / svi.WINDOW)):
            moving = np.flatnonzero(~search.settled)
            for first in range(0, len(moving), per_plate):
                rows = moving[first : first + per_plate]
                plate = take(units, rows)
                plate["move"] = _average_move(plate, shared, window, widest)
                put(search, rows, map_units(_after_window, plate, shared, widest=widest))
                advance(int(search.settled[rows].sum()))
    return map_units(_outcome, units, shared, widest=widest, reduce=svi.diagnose, label="Drawing")


def _average_move(units: Tree, shared: Tree, window: int, widest: int) -> tuple[np.ndarray, np.ndarray]:
    """One window of Pyro's steps, in coordinates in which each unit's last guide is a standard normal."""
    last, (count, size) = units["search"].guide, units["position"].shape
    whitened = {"data": units["data"], "start": units["start"], "centre": last.mean, "scale": last.root}
    potential = potential_of_units(whitened, shared, 2 * widest)
    rates = torch.from_numpy(svi.stretch_rates(size, shared)).triu(1)
    # As in `svi`, a diagonal guide's mean moves along the axes of the mode's curvature.
    along = torch.from_numpy(units["root"] / np.diagonal(last.root, axis1=1, axis2=2)[..., None])
    particles = 2 * shared["num_particles"]
    shift, stretch = (
        rates.new_zeros(shape, requires_grad=True) for shape in ((count, size), (count, size, size))
    )
    for parameter in (shift, stretch):
        parameter.register_hook(lambda gradient: gradient.nan_to_num().clip(-svi.STEEPEST, svi.STEEPEST))

    @pyro.poutine.scale(scale=1 / particles)
    def model(noise: torch.Tensor) -> None:
        with pyro.plate("particle", particles), pyro.plate("unit", count):
            points = pyro.sample("point", ImproperUniform(constraints.real_vector, (), (size,)))
            pyro.factor("declaration", -potential(points))

    @pyro.poutine.scale(scale=1 / particles)
    def guide(noise: torch.Tensor) -> None:
        mean, root = pyro.param("shift", shift), pyro.param("stretch", stretch)
        mean = (along @ mean[..., None]).mT if shared["diagonal"] else mean[:, None]
        root = root.diagonal(dim1=1, dim2=2).exp().diag_embed() + rates * root
        points = mean + noise @ root.mT
        # Holding the parameters fixed here removes all the noise when the posterior is the guide.
        log_density = _normal_log_density(points, mean.detach(), root.detach())
        with pyro.plate("particle", particles), pyro.plate("unit", count):
            pyro.sample("point", Delta(points, log_density, event_dim=1))

    pyro.clear_param_store()
    rate = float(shared["learning_rate"]) / math.sqrt(1 + window)
    adam = pyro.optim.Adam({"lr": rate, "betas": svi.ADAM_DECAYS, "eps": svi.ADAM_EPS})
    inference = pyro.infer.SVI(model, guide, adam, pyro.infer.Trace_ELBO())
    # The noise comes from each unit's own stream, so that it does not depend on the rest of the plate.
    streams = {key: units[key] for key in ("stream", "position")}
    noise = map_units(_window_noise, streams, shared | {"window": np.int64(window)}, widest=widest)
    total = np.zeros(shift.shape), np.zeros(stretch.shape)
    for step in torch.from_numpy(noise).unbind(1):
        inference.step(step)
        for part, name in zip(total, ("shift", "stretch"), strict=True):
            part += pyro.param(name).detach().numpy()
    return total[0] / svi.WINDOW, total[1] / svi.WINDOW


def _normal_log_density(points: torch.Tensor, mean: torch.Tensor, root: torch.Tensor) -> torch.Tensor:
    standard = torch.linalg.solve_triangular(root, (points - mean).mT, upper=True)
    log_scale = (math.sqrt(2 * math.pi) * root.diagonal(dim1=1, dim2=2)).log().sum(dim=1, keepdim=True)
    return -standard.square().sum(dim=1) / 2 - log_scale


def _window_noise(unit: Tree, shared: Tree) -> jax.Array:
    steps = shared["window"] * svi.WINDOW + jnp.arange(svi.WINDOW)
    return jax.vmap(lambda step: svi.step_noise(unit, shared, step))(steps)


def _after_window(unit: Tree, shared: Tree) -> svi.Search:
    return svi.after_window(Density(unit, shared), unit, shared, unit["search"], unit["move"])


def _outcome(unit: Tree, shared: Tree) -> Tree:
    return svi.outcome(Density(unit, shared), unit, shared, unit["search"])
