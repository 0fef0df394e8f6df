"""The backends. They know NumPyro, and no model by name."""

from countzoo.registry import Registry

BACKENDS = Registry(
    "backend",
    __name__,
    {
        "laplace": "laplace.Laplace",
        "svi": "svi.SVI",
        "nuts": "nuts.NUTS",
        "em": "em.EM",
        "gibbs": "gibbs.Gibbs",
        "mcem": "mcem.MCEM",
        "pyro": "pyro.backend.Pyro",
    },
)
