"""Why a pair may have no estimate."""

from countzoo import protocol
from countzoo.protocol import Status

NO_GENE_COUNTS = "no_gene_counts"
NO_GUIDE_COUNTS = "no_guide_counts"
NO_CELLS = "no_cells"
NO_CONTROLS = "no_controls"
NO_SEPARATION = "no_separation"
GENE_OUTLIERS = "gene_outliers"
INVERTED = "inverted"
CONFOUNDED = "confounded"

STATUSES = protocol.STATUSES | {
    protocol.ZERO_GROUP: Status(
        "a compared group has no reads, so the fold change has no finite estimate and log2_fc shows it with "
        "half a read added; the p-value holds"
    ),
    NO_GENE_COUNTS: Status("the gene has no reads in any compared cell"),
    NO_GUIDE_COUNTS: Status("the target's guides have no reads in any cell"),
    NO_CELLS: Status(
        "no cell clearly carries the target and no other, so none can be compared with controls"
    ),
    NO_CONTROLS: Status(
        "the target is a control, and there are too few other control cells to compare it with"
    ),
    NO_SEPARATION: Status(
        "the guide counts show no group of perturbed cells, so no effect can be estimated",
        'For no_separation, look at the guide mixtures: fit.plot("guide").',
    ),
    GENE_OUTLIERS: Status(
        "the cells with guide reads contradict the fitted effect, which rests on other cells with extreme "
        "gene counts",
        "For gene_outliers, remove the cells with extreme counts of that gene.",
    ),
    CONFOUNDED: Status(
        "the design's covariates alone tell the target's cells from those that they are compared with",
        "For confounded, remove from the design what marks out the target's cells.",
    ),
    INVERTED: Status(
        "half of the cells or more seem perturbed, and the background-read form allows half at most",
        "For inverted, check the table of guides and the guides' library sizes.",
    ),
}
