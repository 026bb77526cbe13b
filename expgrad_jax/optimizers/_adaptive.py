"""The optimisers that set their step size from past gradients."""

import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree
from expgrad_jax.kernels._coupled import PNorm, SignedSimplex
from expgrad_jax.kernels._geometry import Entropic, Euclidean, Hyperbolic
from expgrad_jax.links._optimism import Hint
from expgrad_jax.optimizers._chain import assemble
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers.structures._layout import Spectral


def exp_md(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    beta: ArrayLike | None = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Optimistic mirror descent with the exponentiated update: the paper's Exp-MD.

    Minimises ``loss(x) + l1·‖x‖₁ + l2/2·‖x‖₂²``, optionally subject to a box, an ℓ1
    ball or both. It suits problems with many features of which few matter, and needs no
    tuned learning rate. Call ``update(grads, state, params)`` with the gradient of
    ``loss`` alone, because the optimiser applies the penalty itself.

    Each step maps ``x`` to the dual point ``m(x) = sgn(x)·ln(1 + |x|/β)``, subtracts
    the gradient divided by ``α``, and applies the proximal operator of the penalty. The
    inverse step size is ``α = sqrt(Σ ‖e‖∞² / (ln(D + 1) + ln d)) / learning_rate``. The
    sum runs over all steps so far, ``e`` is the gradient minus its hint, ``d`` is the
    number of entries, and ``D`` is ``radius``, or 1 if there is no ball.

    Put the optimiser last in an ``optax.chain``, and never after another optimiser.
    Clipping the gradients before it strengthens the penalty, so to clip, use
    `proximal`. If you replace ``params``, it goes on from them, at the same step size.

    Args:
        learning_rate: A factor on the step size that the optimiser chooses. It can be a
            number or a schedule.
        l1: The weight of the ℓ1 penalty. It can be a number or a schedule. To give each
            leaf its own weight, pass a pytree with the structure of the parameters, or
            a prefix of that structure. To give each entry its own weight, use arrays.
        l2: The weight of half the squared ℓ2 norm. It takes the same forms as ``l1``.
        radius: An upper bound on the ℓ1 norm of all leaves together.
        lower: A lower bound on the entries: a number, an array, or a pytree prefix of
            these. ``None`` means no bound, and can also stand for a single leaf.
        upper: An upper bound on the entries. It takes the same forms as ``lower``. With
            ``spectral`` it bounds the singular values. With ``groups``, either bound
            can only be 0.
        beta: The scale ``β``. Steps are additive on entries smaller than ``β``, and
            multiplicative on larger ones. The default is ``1/d``. It is fixed by
            ``init``, so injecting a different value later has no effect.
        hint: How to predict the next gradient. ``"zero"`` makes no prediction, and
            ``"last"`` uses the last gradient. ``"learned"`` multiplies the last
            gradient by a factor in [0, 1] that it fits as it runs. With ``"given"``,
            pass your own prediction as ``update(..., hint=guess)``. The default is
            ``"last"`` with ``accelerate=True``, and ``"zero"`` otherwise.
        accelerate: Whether to use the accelerated method, which converges at the rate
            ``1/T²`` on smooth convex problems with exact gradients. The parameters are
            then a weighted average of the iterates, which is not sparse. Read the
            sparse iterate with `sparse_params`.
        spectral: Whether to act on singular values instead of entries, which gives
            low-rank solutions. The ℓ1 norm becomes the nuclear norm, and the ℓ2 norm
            the Frobenius norm. A leaf with more than two axes is reshaped to
            ``(-1, shape[-1])``, and a vector is treated as a diagonal matrix. With
            ``"stacked"``, each matrix in the last two axes counts by itself, which
            suits layers that ``nn.scan`` or ``vmap`` has stacked. A pytree prefix of
            these values treats each part of the parameters in its own way.
        groups: Groups of entries that become zero together. ``l1`` and ``radius`` then
            apply to the sum of the groups' ℓ2 norms, as in the group lasso. For each
            leaf, give an axis, which makes one group for each index along that axis, or
            an array of integer labels, or ``None`` for no groups. `Units`, or a tuple
            of them, make one group of all the slices of each unit.
        penalty: An additional penalty or constraint from `expgrad_jax.penalties`. In a
            pytree prefix of them, each applies to its subtree as a whole.
        follow: Has no effect, since the optimiser always goes on from ``params``.

    Returns:
        An Optax optimiser.

    Examples:
        >>> optimizer, x = eg.exp_md(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [ 0.58  0.   -0.13]
    """
    composite = Options(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return assemble(
        Entropic(beta), "md", learning_rate, composite, hint, accelerate, follow
    )


def exp_ftrl(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    beta: ArrayLike | None = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Follow-the-regularised-leader with the exponentiated update: Exp-FTRL.

    It has the same mirror map, step size and arguments as `exp_md`. The difference is
    that each iterate is computed from the starting point and the sum of all gradients
    so far. The noise in that sum averages out before the penalty is applied, so with
    noisy gradients the iterates have more exact zeros than those of `exp_md`.

    Put it last in an ``optax.chain``, and never after another optimiser.

    Examples:
        >>> optimizer, x = eg.exp_ftrl(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [0.32 0.   0.  ]
    """
    composite = Options(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return assemble(
        Entropic(beta), "ftrl", learning_rate, composite, hint, accelerate, follow
    )


def ada_md(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Composite AdaGrad (Duchi, Hazan and Singer, 2011), with optional hints.

    This is mirror descent in the Euclidean geometry, ``m(x) = x``. Each entry or group
    has its own inverse step size ``α = sqrt(1e-6 + Σ e²) / learning_rate``, where ``e``
    is the gradient minus its hint. If any leaf has ``spectral``, or a penalty with only
    a Euclidean prox, all leaves share one ``α``, computed from the ℓ2 norm of ``e``.
    The arguments are described in `exp_md`.

    Put it last in an ``optax.chain``, and never after another optimiser.

    Examples:
        >>> optimizer, x = eg.ada_md(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [ 0.75  0.   -0.5 ]
    """
    composite = Options(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return assemble(
        Euclidean(), "md", learning_rate, composite, hint, accelerate, follow
    )


def ada_ftrl(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """AdaFTRL: follow-the-regularised-leader with AdaGrad's step sizes.

    It steps along the sum of all gradients like `exp_ftrl`, in the Euclidean geometry
    of `ada_md`. The arguments are described in `exp_md`.

    Put it last in an ``optax.chain``, and never after another optimiser.

    Examples:
        >>> optimizer, x = eg.ada_ftrl(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [0.5 0.  0. ]
    """
    composite = Options(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return assemble(
        Euclidean(), "ftrl", learning_rate, composite, hint, accelerate, follow
    )


def hu(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    beta: ArrayLike | None = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The hyperbolic update of Ghai, Hazan and Singer (2020).

    This is `exp_md` with the mirror map ``m(x) = asinh(x/β)``. The step size and the
    arguments are the same.

    Put it last in an ``optax.chain``, and never after another optimiser.

    Examples:
        >>> optimizer, x = eg.hu(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [ 0.39  0.   -0.11]
    """
    composite = Options(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return assemble(
        Hyperbolic(beta), "md", learning_rate, composite, hint, accelerate, follow
    )


def pnorm(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    radius: ArrayLike | None = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The p-norm algorithm (Gentile, 2003), with an adaptive step size.

    This is mirror descent with the potential ``½‖x‖ₚ²``. The dual exponent is
    ``q = max(2·ln d, 2)``, and the inverse step size is
    ``α = sqrt((q - 1)·Σ ‖e‖_q²) / (D·learning_rate)``. The symbols and arguments are
    described in `exp_md`. The mirror map couples the entries, so ``l2`` and a box are
    not supported.

    Put it last in an ``optax.chain``, and never after another optimiser.

    Examples:
        >>> optimizer, x = eg.pnorm(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [ 0.62  0.   -0.17]
    """
    composite = Options(l1, 0.0, radius, None, None, spectral, groups, penalty)
    return assemble(PNorm(), "md", learning_rate, composite, hint, accelerate, follow)


def eg_pm(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    radius: ArrayLike,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Exponentiated gradient with signs, EG± (Kivinen and Warmuth, 1997).

    The iterate is the difference of two positive vectors, whose entries together sum to
    ``radius``. A starting point on or outside that ℓ1 ball is scaled to lie just inside
    it. The inverse step size is ``α = sqrt(Σ ‖e‖∞² / ln(2d)) / learning_rate``. The
    symbols and arguments are described in `exp_md`. The sum couples the entries, so
    ``l2`` and a box are not supported.

    Put it last in an ``optax.chain``, and never after another optimiser.

    Examples:
        >>> optimizer, x = eg.eg_pm(radius=2.0), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [ 0.83 -0.03 -0.34]
    """
    _checks.check_scalar("radius", radius)
    composite = Options(l1, 0.0, radius, None, None, spectral, groups, penalty)
    return assemble(
        SignedSimplex(radius), "md", learning_rate, composite, hint, accelerate, follow
    )
