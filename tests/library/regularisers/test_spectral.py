import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

import expgrad_jax as eg
from tests.support import NAMED, assert_close, each, fit, follow, offered, quick_jit


def spectral(make, **options):
    chosen = offered(make, l1=0.2, l2=0.1, radius=1.5, accelerate=True)
    return make(**chosen | {"spectral": True} | options)


@each(NAMED, taking=["spectral"], plain=["exp_md"])
def test_rotating_the_problem_rotates_the_iterates(x64, make):
    start, centre = np.random.default_rng(0).normal(size=(2, 5, 3))
    left, right = ortho_group.rvs(5, random_state=0), ortho_group.rvs(3, random_state=1)

    def run(start, centre):
        return fit(
            spectral(make), lambda x: ((x - centre) ** 2).sum(), start, 5, quick_jit
        )[0]

    turned = run(left @ start @ right / 9, left @ centre @ right)
    assert_close(turned, left @ run(start / 9, centre) @ right, 1e-7)


@each(
    {name: NAMED[name] for name in ("exp_md", "exp_ftrl", "hu", "pnorm", "eg_pm")},
    plain=["exp_md"],
)
def test_diagonal_matrices_follow_vector_mode(x64, make):
    start, grads = (
        np.random.default_rng(0).normal(size=4) / 9,
        np.random.default_rng(1).normal(size=(6, 4)),
    )
    vector, _ = follow(spectral(make, spectral=False), start, grads, jit=quick_jit)
    matrix, _ = follow(
        spectral(make), np.diag(start), grads[:, None] * np.eye(4), jit=quick_jit
    )
    assert_close(matrix, vector[:, None] * np.eye(4), 1e-10)


@each(NAMED, taking=["learning_rate", "spectral"], plain=["exp_ftrl"])
def test_a_mixed_tree_is_one_block_diagonal_matrix(x64, make):
    def blocks(kernel, matrix, vector, scalar):
        parts = kernel.reshape(-1, 3), matrix, jnp.diag(vector), scalar.reshape(1, 1)
        return jax.scipy.linalg.block_diag(*parts)

    rng = np.random.default_rng(0)
    grads = [rng.normal(size=(5, *shape)) for shape in [(2, 2, 3), (3, 2), (2,), ()]]
    start = [leaf[0] / 20 for leaf in grads]
    tree, _ = follow(spectral(make), start, grads, jit=quick_jit)
    whole, _ = follow(
        spectral(make), blocks(*start), jax.vmap(blocks)(*grads), jit=quick_jit
    )
    assert_close(jax.vmap(blocks)(*tree), whole, 1e-9)


@each({name: NAMED[name] for name in ("exp_md", "exp_ftrl", "exp_fista", "fista")})
def test_matrix_completion_recovers_the_rank(make):
    rng = np.random.default_rng(0)
    truth = np.float32(rng.normal(size=(40, 3)) @ rng.normal(size=(3, 30)))
    seen = rng.random(truth.shape) < 0.6

    def loss(x):
        return jnp.where(seen, (x - truth) ** 2, 0).sum() / 2

    optimizer = make(l1=1.0, spectral=True, **offered(make, accelerate=True))
    x = fit(optimizer, loss, jnp.zeros_like(truth), 600, quick_jit)[1][-1]
    assert np.linalg.matrix_rank(x, rtol=1e-5) == 3
    assert np.linalg.norm((x - truth)[~seen]) < 0.1 * np.linalg.norm(truth[~seen])


@each(NAMED, taking=["spectral"], plain=["exp_md"])
def test_degenerate_tall_and_bfloat16_matrices(make):
    centres = {
        "zero": jnp.zeros((4, 3)),
        "rank one": jnp.ones((4, 3)),
        "repeated": 2 * jnp.eye(3),
        "tall": jnp.asarray(
            np.random.default_rng(0).normal(size=(20_000, 8)) / 100, "float32"
        ),
        "bfloat16": jnp.eye(3, dtype="bfloat16"),
    }

    def loss(x):
        return sum(((x[k] - c).astype("f4") ** 2).sum() / 2 for k, c in centres.items())

    optimizer = make(
        l1=0.5, spectral=True, radius=30.0, **offered(make, accelerate=True)
    )
    params, _ = fit(optimizer, loss, jax.tree.map(jnp.zeros_like, centres), 120)
    for name, centre in centres.items():
        values, found = (
            np.linalg.svdvals(np.float32(m)) for m in (centre, params[name][-1])
        )
        assert_close(found, np.maximum(values - 0.5, 0), 0.1)
    assert params["bfloat16"].dtype == "bfloat16"


def test_a_step_decomposes_the_dual_point_and_the_errors_gram_matrix_only():
    optimizer, x = eg.exp_md(l1=0.1, radius=1.0, spectral=True), jnp.zeros((50, 4))
    program = str(jax.make_jaxpr(optimizer.update)(x, optimizer.init(x), x))
    assert program.count("compute_uv=True") == program.count("compute_uv=False") == 1
    assert "full_matrices=True" not in program


@pytest.mark.parametrize("shape", [(4, 3), (3, 4)])
def test_the_prox_differentiates_where_singular_values_are_distinct(x64, shape):
    y, direction = np.random.default_rng(0).normal(size=(2, *shape))
    prox = jax.jit(lambda y: eg.kernels.prox_elastic_net(y, 0.3, spectral=True))
    difference = (prox(y + 1e-6 * direction) - prox(y - 1e-6 * direction)) / 2e-6
    assert_close(jax.jvp(prox, (y,), (direction,))[1], difference, 1e-6)
