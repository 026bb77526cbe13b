"""Reads the sparse iterate out of an optimiser's state."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from expgrad_jax._trees import PyTree, like
from expgrad_jax.links._average import AverageState
from expgrad_jax.links._prox import PinnedProxState, ProxState
from expgrad_jax.optimizers._fista import FistaState
from expgrad_jax.optimizers.ada_exp._dense import AdaExpState
from expgrad_jax.optimizers.proximal._proximal import ProximalState, TrackingState
from expgrad_jax.optimizers.sparsify._sparsify import SparsifyState, UnitsState

_OUR_STATES = (
    *(AdaExpState, AverageState, FistaState, TrackingState),
    *(PinnedProxState, ProximalState, ProxState, SparsifyState, UnitsState),
)


def sparse_params(state: PyTree, params: PyTree) -> PyTree:
    """Returns the optimiser's iterate, which has exact zeros or low rank.

    The parameters are not always sparse themselves. With ``accelerate=True`` they are
    an average of the iterates, and with `fista` and `exp_fista` they include momentum.
    In all other cases this function returns the values of ``params``.

    Args:
        state: The optimiser's state. It can be nested in the state of ``optax.chain``,
            ``partition``, ``MultiSteps`` or ``inject_hyperparams``.
        params: The current parameters. Leaves that another optimiser trains are
            returned unchanged.

    Examples:
        >>> optimizer, x = eg.exp_md(l1=10.0, accelerate=True), jnp.array([0.3])
        >>> updates, state = optimizer.update(jnp.ones(1), optimizer.init(x), x)
        >>> x = optax.apply_updates(x, updates)
        >>> print(f"{x[0]:.2f}", eg.sparse_params(state, x))
        0.10 [0.]
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, _OUR_STATES))
    ours = [node for node in nodes if isinstance(node, _OUR_STATES)]
    if not ours:
        raise ValueError(
            "`state` holds no state of an expgrad_jax optimiser. Call "
            "`sparse_params(state, params)`, and restore a checkpoint into the "
            "structure that `init` returns."
        )
    iterate = {
        path: leaf
        for node in ours
        if isinstance(node, AverageState | FistaState)
        for path, leaf in jax.tree.leaves_with_path(node.iterate)
    }
    if iterate.keys() == {()}:
        return _unflattened(iterate[()], params)
    found = jax.tree.map_with_path(
        lambda path, p: jnp.array(iterate.pop(path, p), jnp.result_type(p)), params
    )
    if iterate:
        raise ValueError(
            f"`params` lacks the leaf {jax.tree_util.keystr(next(iter(iterate)))}. "
            "Pass the tree that the optimiser trains."
        )
    return found


def _unflattened(vector: jax.Array, params: PyTree) -> PyTree:
    """Reads an iterate that is one array, as inside `optax.flatten`."""
    leaves = jax.tree.leaves(params)
    if list(map(np.shape, leaves)) == [vector.shape]:
        return like(params, [jnp.array(vector, jnp.result_type(leaves[0]))])
    flat, unravel = ravel_pytree(params)
    if vector.shape != flat.shape:
        raise ValueError(
            f"The iterate in `state` has shape {vector.shape}, which does not match "
            "the size of `params`. Pass the tree that the optimiser trains."
        )
    return unravel(vector.astype(flat.dtype))
