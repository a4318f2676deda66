import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from experiments.networks.soap import scale_by_soap

RNG = np.random.default_rng(0)
# A wide matrix would leave the first bases open, and rounding would then decide them.
GRADS = [[RNG.normal(size=s) for s in ((5, 5), (3, 3, 2, 4), (6,))] for _ in range(25)]


def total(optimizer, all_grads):
    step = lambda state, grads: optimizer.update(grads, state)[::-1]
    stacked = jax.tree.map(lambda *steps: jnp.stack(steps), *all_grads)
    _, updates = jax.lax.scan(step, optimizer.init(all_grads[0]), stacked)
    return [update.sum(axis=0) for update in updates]


@pytest.mark.peers
def test_matches_pytorch_optimizer(x64):
    import torch
    from pytorch_optimizer import SOAP

    params = [torch.zeros(g.shape, dtype=torch.float64) for g in GRADS[0]]
    peer = SOAP(params, lr=1, betas=(0.9, 0.99), weight_decay=0)
    for grads in GRADS:
        for param, grad in zip(params, grads, strict=True):
            param.grad = torch.tensor(grad)
        peer.step()
    for found, param in zip(total(scale_by_soap(0.9), GRADS), params, strict=True):
        np.testing.assert_allclose(found, -param.numpy(), atol=1e-3)


@pytest.mark.parametrize("nesterov", [0, 1])
def test_before_the_bases_are_renewed_it_is_adam_in_them(x64, nesterov):
    u, _, vt = np.linalg.svd(GRADS[0][0])
    turned = [[u.T @ matrix @ vt.T, vector] for matrix, _, vector in GRADS[1:10]]
    adam = optax.scale_by_adam(0.9, 0.99, nesterov=bool(nesterov))
    inner, expected = total(adam, turned)
    matrix, _, vector = total(scale_by_soap(0.9, nesterov=nesterov), GRADS[:10])
    chex.assert_trees_all_close((matrix, vector), (u @ inner @ vt, expected), atol=1e-4)


def test_under_vmap_each_run_has_its_own_bases(x64):
    one = lambda b1: total(scale_by_soap(b1), [grads[:1] for grads in GRADS])[0]
    found = jax.vmap(one)(jnp.array([0.5, 0.9]))
    np.testing.assert_allclose(found[1], one(0.9), atol=1e-8)
