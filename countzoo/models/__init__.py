"""The models. A new one needs a module and a line in `MODELS`."""

from typing import TYPE_CHECKING, Any

from countzoo.registry import Registry

MODELS = Registry(
    "model",
    __name__,
    {
        "robust_glm": "robust_glm.model.RobustGLM",
        "nb_glm": "nb_glm.model.NBGLM",
        "background": "geomx.background.model.Background",
        "glm_eiv": "glm_eiv.model.GLMEIV",
        "threshold": "geomx.threshold.model.Threshold",
        "threshold_norm": "geomx.norm.model.ThresholdNorm",
        "threshold_de": "geomx.de.model.ThresholdDE",
        "threshold_mixed": "mixed.threshold.ThresholdMixed",
        "nb_mixed": "mixed.nb.NBMixed",
        "poisson_mash": "mash.model.PoissonMash",
        "amap": "two_group.amap.model.AMAP",
        "dp_fold_change": "two_group.dp.model.DPFoldChange",
        "custom": "custom.model.Custom",
    },
)

__all__ = [
    "AMAP",
    "GLMEIV",
    "NBGLM",
    "Background",
    "Custom",
    "DPFoldChange",
    "NBMixed",
    "PoissonMash",
    "RobustGLM",
    "Threshold",
    "ThresholdDE",
    "ThresholdMixed",
    "ThresholdNorm",
]

if TYPE_CHECKING:
    from countzoo.models.custom.model import Custom
    from countzoo.models.geomx.background.model import Background
    from countzoo.models.geomx.de.model import ThresholdDE
    from countzoo.models.geomx.norm.model import ThresholdNorm
    from countzoo.models.geomx.threshold.model import Threshold
    from countzoo.models.glm_eiv.model import GLMEIV
    from countzoo.models.mash.model import PoissonMash
    from countzoo.models.mixed.nb import NBMixed
    from countzoo.models.mixed.threshold import ThresholdMixed
    from countzoo.models.nb_glm.model import NBGLM
    from countzoo.models.robust_glm.model import RobustGLM
    from countzoo.models.two_group.amap.model import AMAP
    from countzoo.models.two_group.dp.model import DPFoldChange


def __getattr__(class_name: str) -> Any:
    return MODELS.by_class_name(class_name)


def __dir__() -> list[str]:
    return __all__
