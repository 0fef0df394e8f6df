"""`countzoo simulate`: a model's simulated data as the files that a user would have."""

from pathlib import Path

from scipy.sparse import issparse

from countzoo.cli.config_template import config_template
from countzoo.cli.output_folder import OutputFolder
from countzoo.data.ids import has_row_numbers
from countzoo.protocol import Model, Simulation

_CONFIG = "config.toml"


def write_simulation(model: type[Model], simulation: Simulation, out: Path, *, overwrite: bool) -> Path:
    """Write the data, the truth and a config, and return the config's path."""
    data, options = simulation.data, dict(simulation.options)
    tables = {"samples": data.obs} | ({"features": data.var} if len(data.var.columns) else {})
    tables |= {key: options.pop(key) for key in model.data_options if key in options}
    counts = "counts.h5ad" if issparse(data.X) else "counts.tsv"
    paths = {"counts": counts} | {key: f"{key}.csv" for key in tables}

    with OutputFolder(out, [*paths.values(), "truth.csv", _CONFIG], overwrite=overwrite).staging() as stage:
        if issparse(data.X):
            data.copy().write_h5ad(stage / counts)  # Writing turns text columns into categories, in place.
        else:
            data.to_df().T.to_csv(stage / counts, sep="\t", index_label="feature")
        for name, table in (tables | {"truth": simulation.truth}).items():
            table.to_csv(stage / f"{name}.csv", index=not has_row_numbers(table))
        (stage / _CONFIG).write_text(config_template(model, paths, options), encoding="utf-8")
    return out / _CONFIG
