"""Where models and backends meet.

data --Model.prepare--> state --Model.problem--> Problem --Backend.fit--> Posterior
                        state + Posterior --Model.summarise--> results table
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from countzoo.errors import InputError
from countzoo.settings import Settings

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes

    from countzoo.design.design import Design

Arrays = dict[str, np.ndarray]
State = TypeVar("State")

OK = "ok"
FILTERED = "filtered"
NOT_CONVERGED = "not_converged"
ZERO_GROUP = "zero_group"
USABLE = (OK, ZERO_GROUP)
"""The statuses of rows that have estimates."""


class Status(NamedTuple):
    meaning: str
    advice: str = ""


STATUSES = {
    OK: Status("the row can be used"),
    FILTERED: Status("left out by the model's filter"),
    NOT_CONVERGED: Status(
        "the fit did not converge, so their estimates are withheld; see the diagnostics columns"
    ),
    ZERO_GROUP: Status(
        "a compared group has no reads, so the fold change has no finite estimate and log2_fc shows it with "
        "half a read added; a likelihood-ratio p-value holds"
    ),
}


class Solution(Protocol):
    def posterior(self) -> Posterior: ...

    def draws(self, rows: np.ndarray, count: int, seed: int) -> Arrays: ...


@dataclass(frozen=True)
class Problem:
    """Independent units for a backend to fit. Unit i is `declaration(**row i of units, **shared)`."""

    declaration: Callable[..., None]
    names: np.ndarray
    """A unit's name decides its random numbers, so its result does not depend on its place."""
    units: dict[str, Any]
    shared: dict[str, Any]
    start: Arrays = field(default_factory=dict)
    """Starting values of latent sites, a row per unit."""
    updates: Callable[..., Any] | None = None
    """Hand-written steps, for the backends that need them; see `countzoo.protocol.updates`."""
    integrated: tuple[str, ...] = ()
    """Latent sites that `updates` integrate out, so that a mode is one of the other sites alone. Declare them
    standardised: draws about the mode take them as independent standard normals."""
    solution: Solution | None = None
    """Each unit's posterior, if the shared stage already yields it. `em` and `laplace` then report that."""
    has_priors: bool = False
    """Whether the user chose its priors, so that a mode and its curvature stand for a posterior and not for a
    likelihood. `laplace` then checks how well they do."""
    hyperpriors: dict[str, Any] = field(default_factory=dict)
    """NumPyro distributions of further arguments, which all units share and which are yet to be learnt."""
    known_posterior: Arrays = field(default_factory=dict)
    """Latent sites whose posterior is known already, as unit x some equally likely values. The rest is fitted
    at each of those in turn."""

    def subset(self, rows: np.ndarray) -> Problem:
        """These units, which may repeat. Their data are copied only a block at a time."""
        from countzoo.engine.chunks import lazily_taken, take

        units, start = lazily_taken(self.units, rows), take(self.start, rows)
        known = take(self.known_posterior, rows)
        return replace(self, names=self.names[rows], units=units, start=start, known_posterior=known)


@dataclass(frozen=True)
class Mode:
    """Each unit's mode and its curvature. A covariance is kept as a root R, being R R'."""

    values: Arrays
    """Latent and deterministic sites; if any site is integrated out, only the other latent ones."""
    roots: Arrays
    """The same sites' roots by the delta method, each with one more axis than its value."""
    position: np.ndarray
    """All latent sites as one unconstrained vector."""
    root: np.ndarray
    variance_growth: Arrays = field(default_factory=dict)
    """If the mode was checked: how fast the logarithm of each value's variance rises, for each sd of the
    latent that most affects the spread, such as a dispersion. The faster, the heavier the tails."""


@dataclass(frozen=True)
class Posterior:
    """What a backend found: a mode or draws. Every array's first axis is the unit."""

    converged: np.ndarray
    diagnostics: Arrays
    mode: Mode | None = None
    draws: Arrays = field(default_factory=dict)
    """Latent and deterministic sites, as unit x chain x draw x the site's own axes."""
    sample_stats: Arrays = field(default_factory=dict)
    approximate: bool = False
    """Whether the draws come from an approximation to the posterior."""


@dataclass(frozen=True)
class Features:
    """A fit seen a feature at a time, for ArviZ, predictive checks and LOO. Mostly these are its units."""

    problem: Problem
    """Its observed sites are the feature's counts."""
    draws: Callable[[np.ndarray], Arrays]
    """Of its latent sites, for the given rows."""
    converged: np.ndarray
    shared: Arrays = field(default_factory=dict)
    """If one unit holds all the features: its draws of what they share."""
    has_prior: bool = True
    """Whether the declaration has its prior's density, without which it cannot be refitted."""
    approximate: bool = False
    """Whether the draws only approximate this declaration's posterior, even if the backend is exact."""
    optimism: float = 0.0
    """The effective number of a feature's own parameters that are held at estimates. LOO gains as much."""
    unrankable: str = ""
    """Why its predictive density means nothing beside another fit's, if so."""


class PriorPredictive(NamedTuple):
    observations: dict[str, np.ndarray]
    """As one chain. Empty if the prior is flat throughout, or cannot be drawn from."""
    flat: dict[str, float]
    """The share of each latent site whose prior is flat, and which was taken from the posterior instead."""
    lost: np.ndarray
    """Each unit's share of draws with values too large to compute. Those are NaN."""


class LeaveOneOut(NamedTuple):
    """Each is features x observations."""

    elpd: np.ndarray
    lpd: np.ndarray
    """The log predictive density with the observation left in."""
    pareto_k: np.ndarray
    refitted: np.ndarray
    unreliable: np.ndarray
    values: np.ndarray
    """Of the observed sites, which may have several for one observation; NaN where they are masked."""
    continuous: np.ndarray
    """Which of those values have a density and not a probability."""


@dataclass(frozen=True)
class Refitting:
    """How to repeat a fit's tests with shuffled labels, from its state alone."""

    design: Design
    contrasts: list[np.ndarray]
    """Each as rows of weights on the design's columns."""
    features: int
    """How many were tested."""
    p_values: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Given new columns for the design and some features' rows: fit those features anew, with whatever
    shared stage the columns affect, and test that the columns have no effect. NaN where that fails."""
    seconds: float
    """The processor time that this takes for one feature, roughly. It decides how many are refitted."""
    advice: str
    """What to do if too many of those p-values are small."""
    groups: Arrays = field(default_factory=dict)
    """Each sample's level, by number, in each grouping that has random effects."""


class Round(NamedTuple):
    """One data set of a calibration."""

    data: AnnData
    truth: pd.DataFrame
    """`log2_fc`, and whether the row is `expressed` enough to estimate it; by feature, or by feature and
    contrast."""
    candidate: Callable[[str], Model]
    """By its name, with the options that test these data."""


@dataclass(frozen=True)
class KnownEffects:
    """How a calibration makes data with a known truth from the user's counts."""

    round: Callable[[int, np.random.Generator], Round]
    """Given its number, from 0."""
    groups: str
    """What is compared with what, in sentences for the verdict."""
    effects: str
    """How the effects were made, in sentences for the methods."""
    rows: str = "features"


@dataclass(frozen=True)
class Labelled:
    """Arrays for ArviZ, unit first, with the names and labels of their own axes."""

    posterior: Arrays
    observed: Arrays
    dims: dict[str, list[str]]
    coords: dict[str, Any]
    given_data: tuple[str, ...] = ()
    """Sites that were drawn given the data, whatever the other draws are of."""


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    draw: Callable[[Axes], object]
    size: tuple[float, float] = (5.4, 3.7)
    """In inches. A wider plot takes a whole row of a page."""


@dataclass(frozen=True)
class Methods:
    """A model's part of the report's methods paragraph. Empty sentences are left out."""

    sentences: list[str]
    sources: tuple[str, ...] = ()
    code: str = ""
    """The source of a user's own declaration."""


@dataclass(frozen=True)
class Simulation:
    """What a model's `simulate` returns.

    Attributes:
        data: The simulated counts, as `countzoo.read` would return them.
        truth: The values that made them.
        options: The model's options with which to fit them.
    """

    data: AnnData
    truth: pd.DataFrame
    options: dict[str, Any]


class Model(Settings, Generic[State]):
    """A model's options, and its stages as functions of a state that holds plain, storable data."""

    name: ClassVar[str]
    backends: ClassVar[tuple[str, ...]]
    """The backends that can fit it, the default first."""
    state_type: ClassVar[type]
    summary_options: ClassVar[tuple[str, ...]] = ()
    """Options that only `summarise` reads, so that `Fit.results` can change them."""
    data_options: ClassVar[tuple[str, ...]] = ()
    """Options that are input tables. A config gives them under [data], as paths."""
    statuses: ClassVar[dict[str, Status]] = STATUSES
    """Those that its rows may have."""
    filter_option: ClassVar[str] = ""
    """The option that leaves weak features out, if there is one."""
    uses_lengths: ClassVar[bool] = False
    """Whether its offsets include the effective lengths that come with estimated counts."""
    python_only: ClassVar[bool] = False
    """Whether it has options that a config cannot express."""

    @property
    def needs_counts(self) -> bool:
        """Whether readings that are not counts are refused as soon as they are read."""
        return True

    @abstractmethod
    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        """Check the data and estimate what the units share. `bayesian` is the backend's."""

    @abstractmethod
    def problem(self, state: State) -> Problem: ...

    def having_learnt(self, state: State, hyperposterior: Any) -> State:
        """If its problem has hyperpriors: a state that keeps their `Hyperposterior`, and whose problem is
        `within` that."""
        raise NotImplementedError

    @abstractmethod
    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        """The results table, with a row for every feature of the input."""

    @abstractmethod
    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        """The draws of the features in `rows` in the user's terms, beside their data."""

    def features(self, state: State, posterior: Posterior, units: Features) -> Features:
        """For a model whose units are not features, or whose declaration has no term for each count."""
        return units

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        """The features as stock NumPyro can run them; with one contrast, they have the site `log2_fc`."""
        return features.problem

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        """The same features in the samples of another sheet. Their counts there are placeholders."""
        raise InputError(f"The model {self.name} has no design, so it cannot predict other samples.")

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        """By what each is the prior of, in words that can follow "the prior on effects was"."""
        return {}

    def with_one_posterior(self) -> Self:
        """With options under which all its backends fit the same posterior."""
        return self

    def refitting(self, state: State, backend: Backend) -> Refitting | None:
        """For the check of its p-values against shuffled labels, if it can be checked so."""
        return None

    def known_effects(
        self,
        candidates: Mapping[str, Model],
        data: AnnData,
        share: float,
        sd: float,
        blocks: list[str] | None,
    ) -> KnownEffects | None:
        """To calibrate these candidates, of which it is one, if it does not compare two groups of samples.

        That `share` of the rows get log2 fold changes with that `sd`.
        """
        return None

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """What was estimated beyond the results, as labelled tables."""
        return {}

    def matrices(self, state: State, posterior: Posterior) -> dict[str, pd.DataFrame]:
        """Tables of features x samples for an AnnData: its X, and then its layers."""
        raise InputError(f"The model {self.name} has no value for each sample. Use results() instead.")

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        """What was done, as a paper would say it. `bayesian` is the backend's."""
        return Methods([f"The counts were analysed with the model {self.name}."])

    def more_room(self, misfits: list[str]) -> list[str]:
        """Changes of its options to try when the data fail these predictive checks."""
        return []

    def more_steps(self) -> str:
        """The change of its options that lets its own search go on for longer, if it has one."""
        return ""

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        """The report's plots."""
        return iter(())

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        """Data from the model, of a size that suits a first try unless given."""
        raise InputError(f"The model {cls.name} has no simulator.")


class Backend(Settings):
    """A way to fit any `Problem`, with its options."""

    name: ClassVar[str]
    bayesian: ClassVar[bool]
    """Whether it averages over a posterior; if not, models give it a likelihood to maximise."""
    packages: ClassVar[tuple[str, ...]] = ()
    """What it needs beyond countzoo's own dependencies. The extra of its name installs them."""

    seed: NonNegativeInt = 0
    """The same seed gives the same result."""
    chunk_size: PositiveInt | None = Field(default=None, examples=[1024])
    """Units given to a worker at a time. It does not affect the result."""
    workers: PositiveInt | None = Field(default=None, examples=[4])
    """Threads, or a local cluster's processes; one per core by default."""
    cluster: str | None = Field(default=None, examples=["tcp://10.0.0.5:8786"])
    """Run the chunks on Dask: at a scheduler's address, or "local". It does not affect the result."""

    @property
    def exact(self) -> bool:
        """Whether its draws come from the posterior itself and not from an approximation."""
        return False

    @abstractmethod
    def fit(self, problem: Problem) -> Posterior: ...

    @abstractmethod
    def probabilities(self, problem: Problem, posterior: Posterior, rows: np.ndarray) -> Arrays:
        """Of each discrete latent's values, for the units in `rows`: at the mode, or averaged over draws."""

    @abstractmethod
    def log_likelihood(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays:
        """Of each observation under the given draws of the units in `rows`, discrete latents summed out."""

    @abstractmethod
    def predictive(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays:
        """New observations for each of those draws."""

    @abstractmethod
    def prior(self, problem: Problem, rows: np.ndarray, count: int) -> Arrays:
        """Draws from the prior, as one chain; NaN where it is improper."""

    @abstractmethod
    def log_prior(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays: ...

    @abstractmethod
    def prior_predictive(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> PriorPredictive:
        """New observations from the prior. Where that is flat, the posterior's draws stand in."""

    @abstractmethod
    def plates(self, problem: Problem) -> dict[str, dict[str, list[int]]]:
        """For each site, the axis and the size of each of its plates."""

    @abstractmethod
    def leave_one_out(
        self, features: Features, draws: Arrays, rows: np.ndarray, observations: int
    ) -> LeaveOneOut: ...

    def draws(self, problem: Problem, posterior: Posterior, rows: np.ndarray) -> Arrays:
        """Draws for the units in `rows`."""
        return {site: values[rows] for site, values in posterior.draws.items()}
