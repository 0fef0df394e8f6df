from typing import ClassVar

import pytest
from pydantic import model_validator

import countzoo as cz
from countzoo.inference.fitting import choose_backend
from countzoo.settings import Settings

MODEL = cz.models.NBGLM(design="~ condition")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "nut"}, r"Did you mean 'nuts'\? Valid choices: 'laplace', 'svi', 'nuts'"),
        ({"backend": "nuts", "num_chain": 2}, r"nuts option.*Did you mean 'num_chains'.*'target_accept'"),
        ({"num_chains": 2}, r"laplace option: 'num_chains'.*'max_iterations'"),
        ({"backend": "svi", "guide": "diag"}, r"'full_rank', 'diagonal'"),
        ({"backend": "svi", "learning_rate": 1e-3}, r"'learning_rate' cannot be 0\.001"),
        ({"backend": "svi", "tolerance": float("inf")}, r"'tolerance' cannot be inf"),
        ({"backend": "nuts", "num_chains": 0}, r"'num_chains' cannot be 0.*Chains per unit"),
    ],
)
def test_a_mistaken_backend_or_option_is_explained(options, message):
    with pytest.raises(cz.InputError, match=message):
        cz.fit(MODEL, MODEL.simulate(0, 10).data, **options)


def test_a_mistaken_model_option_is_explained():
    with pytest.raises(cz.InputError, match="'design' is required"):
        cz.models.NBGLM()
    with pytest.raises(cz.InputError, match="Did you mean 'outliers'"):
        cz.models.NBGLM(design="~ condition", outlier="keep")


def test_a_rule_across_options_is_explained():
    class Range(Settings):
        low: int
        high: int

        @model_validator(mode="after")
        def ordered(self):
            if self.low > self.high:
                raise ValueError("low exceeds high")
            return self

    with pytest.raises(cz.InputError, match="low exceeds high"):
        Range(low=2, high=1)


def test_a_model_has_its_own_backends_and_default():
    class Sampled(cz.models.NBGLM):
        backends: ClassVar = ("nuts", "svi")

    assert choose_backend(Sampled, None, {}).name == "nuts"
    with pytest.raises(cz.InputError, match=r"'laplace' cannot fit .* 'nuts', 'svi'"):
        choose_backend(Sampled, "laplace", {})


def test_swapped_arguments_get_an_example():
    with pytest.raises(cz.InputError, match=r"given AnnData and NBGLM\. Write cz\.fit"):
        cz.fit(MODEL.simulate(0, 10).data, MODEL)
