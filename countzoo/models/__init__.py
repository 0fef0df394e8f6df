"""The models. A new one needs a module and a line in `MODELS`."""

from typing import TYPE_CHECKING, Any

from countzoo.registry import Registry

MODELS = Registry(
    "model",
    __name__,
    {
        "nb_glm": "nb_glm.model.NBGLM",
        "glm_eiv": "glm_eiv.model.GLMEIV",
        "custom": "custom.Custom",
    },
)

__all__ = ["GLMEIV", "NBGLM", "Custom"]

if TYPE_CHECKING:
    from countzoo.models.custom import Custom
    from countzoo.models.glm_eiv.model import GLMEIV
    from countzoo.models.nb_glm.model import NBGLM


def __getattr__(class_name: str) -> Any:
    return MODELS.by_class_name(class_name)
