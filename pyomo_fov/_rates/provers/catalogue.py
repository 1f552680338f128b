"""The rate provers, in the order in which they are tried."""

from __future__ import annotations

from pyomo_fov._rates.prover import RateProver
from pyomo_fov._rates.provers.a_priori import APrioriProver
from pyomo_fov._rates.provers.averaged import AveragedProver
from pyomo_fov._rates.provers.contraction import ContractionProver
from pyomo_fov._rates.provers.momentum import MomentumProver
from pyomo_fov._rates.provers.scheduled import ScheduledProver
from pyomo_fov._rates.provers.stated_rate import StatedRateProver
from pyomo_fov._rates.provers.stated_sequence import StatedSequenceProver

# The quick ones come first. The last two are for a step that the one before them fails on.
PROVERS: tuple[type[RateProver], ...] = (
    APrioriProver,
    ScheduledProver,
    StatedSequenceProver,
    StatedRateProver,
    ContractionProver,
    AveragedProver,
    MomentumProver,
)
