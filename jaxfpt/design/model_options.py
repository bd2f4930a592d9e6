"""`ModelOptions`: the one record of what a user says about a model."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from jaxfpt.design.binding import Model
from jaxfpt.design.censoring import Censoring
from jaxfpt.design.contaminants import AUTO
from jaxfpt.design.learning.learners import Learner
from jaxfpt.design.sources import Params, Setting
from jaxfpt.design.states.chain import HiddenStates
from jaxfpt.models.registry import DEFAULT


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The arguments of `fit` that state a model, as yet unchecked. See `fit` for their meanings."""

    model: Callable[..., object] | Model = DEFAULT
    params: Params = None
    by: str | Sequence[str] | None = None
    lapse: Setting = AUTO
    lapse_range: tuple[float, float] | None = None
    deadline: float | str | None = None
    window: tuple[float | None, float | None] | None = None
    go_no_go: bool = False
    stimulus: str | None = None
    per_option: Mapping[str, Sequence[str]] | None = None
    learning: Learner | None = None
    objective: str = "likelihood"
    pooled: bool = False
    states: HiddenStates | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, object]) -> "ModelOptions":
        """Pick the options by their names, from the arguments of a public function."""
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: arguments[name] for name in names if name in arguments})  # type: ignore[arg-type]

    @property
    def censoring(self) -> Censoring:
        return Censoring(self.deadline, self.window, self.go_no_go)
