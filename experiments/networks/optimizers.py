"""Every optimizer, once. Each is one entry of `_FAMILIES`.

An optimizer with nothing to tune but its learning rate needs only its entry. The `Role`
says which commands run it. This one runs in `compare`::

    fixed(settings.untuned("Yogi", optax.yogi))

For a fair comparison, a rival must have its momentum tuned too. For that it needs a
function in settings.py, as Muon has.
"""

import itertools

from agghb_optax import aggadam, aggmuon, aggsoap, exponential_betas
from experiments import methods
from experiments.networks import heavy_ball, settings
from experiments.networks.family import Family, Role, Setting, fixed, one_ladder
from experiments.networks.settings import matrices, ours

_MOMENTA = (0, 0.5, 0.8, 0.9, 0.97, 0.99, 0.997, 0.999)
_FINE_MOMENTA = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999)
_B2S = (0.5, 0.8, 0.9, 0.95, 0.99, 0.999, 0.9999)
# Adam's share of the time, and the number of fixed points for L-BFGS.
_LBFGS_POINTS = list(itertools.product((0.5, 0.8), (2048, 8192)))
_BETAS = exponential_betas(3)


def _ours(setting: Setting, peer: str, role: Role = Role.MAIN) -> Family:
    return fixed(setting, role=role, is_ours=True, peer=peer)


_FAMILIES = (
    _ours(ours("aggadam", aggadam), peer="Adam"),
    _ours(ours("aggadam-2", aggadam, betas=(0, 0.99)), peer="Adam", role=Role.COMPARED),
    _ours(
        ours("aggmuon", aggmuon, muon_weight_dimension_numbers=matrices), peer="Muon"
    ),
    _ours(ours("aggsoap", aggsoap), peer="SOAP"),
    Family(
        settings.adam,
        ladders=[_MOMENTA, _B2S],
        first_points=[
            (0.9, 0.99),
            (0.8, 0.99),
            (0.97, 0.99),
            (0.9, 0.95),
            (0.9, 0.999),
        ],
        role=Role.MAIN,
        usual_point=(0.9, 0.99),
        pinn_points=[(0.9, 0.99), (0.97, 0.99), (0.99, 0.99)],
    ),
    Family(
        settings.nadam,
        ladders=[_MOMENTA, _B2S],
        first_points=[
            (0.97, 0.99),
            (0.9, 0.99),
            (0.99, 0.99),
            (0.97, 0.95),
            (0.97, 0.999),
        ],
    ),
    Family(
        settings.ademamix,
        ladders=[(0.9, 0.97, 0.99, 0.999, 0.9999), (0.5, 1, 2, 5, 10, 20, 50)],
        first_points=[(0.99, 5), (0.99, 2), (0.999, 5)],
    ),
    one_ladder(settings.schedule_free, _FINE_MOMENTA, first=(0.95, 0.9, 0.98)),
    one_ladder(
        settings.muon,
        _FINE_MOMENTA,
        first=(0.95, 0.9, 0.98),
        role=Role.MAIN,
        usual_point=(0.95,),
        pinn_points=[(0.95,), (0.99,)],
    ),
    Family(
        settings.soap,
        ladders=[_FINE_MOMENTA, _B2S, (0, 1)],
        first_points=[
            (0.95, 0.99, 1),
            (0.9, 0.99, 1),
            (0.98, 0.99, 1),
            (0.95, 0.99, 0),
            (0.95, 0.95, 1),
            (0.95, 0.999, 1),
            (0.98, 0.95, 1),  # On a PINN, a long b1 does best with a short b2.
        ],
        role=Role.MAIN,
        # These leave nesterov at its default of 1, which tuning in `compare` prefers.
        usual_point=(0.95, 0.99),
        pinn_points=list(itertools.product((0.98, 0.95, 0.99), (0.99, 0.95))),
        authors_point=(0.95, 0.95),
    ),
    Family(
        settings.adam_then_lbfgs,
        ladders=[],
        first_points=_LBFGS_POINTS,
        role=Role.THEN_LBFGS,
        pinn_points=_LBFGS_POINTS,
    ),
    # AggHB, HB and Nesterov, which do not rescale the gradient.
    fixed(
        heavy_ball.plain(methods.aggregated(_BETAS)),
        heavy_ball.plain(methods.aggregated(_BETAS, power=0.5)),
        heavy_ball.plain(methods.aggregated(methods.PAPER_BETAS)),
        is_ours=True,
    ),
    one_ladder(settings.plain_heavy_ball, _MOMENTA, first=(0.97, 0.9, 0.99)),
    one_ladder(settings.plain_nesterov, _MOMENTA, first=(0.97, 0.9, 0.99)),
)
FAMILIES = {family.name: family for family in _FAMILIES}

# The peer of each of ours that has one.
PEERS = {family.name: family.peer for family in _FAMILIES if family.peer}


def names_with(*roles: Role) -> tuple[str, ...]:
    """Returns the names of the families that have one of these roles."""
    return tuple(family.name for family in _FAMILIES if family.role in roles)


# Those of ours that all three commands set against a peer.
OURS = tuple(name for name in names_with(Role.MAIN) if name in PEERS)
